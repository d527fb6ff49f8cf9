"""A fit in words."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from online_rwls.batch.problem.formula_mean import FormulaMean
from online_rwls.batch.problem.formula_parts import linear_parameters
from online_rwls.batch.problem.task import Estimate, Task
from online_rwls.batch.uncertainty.standard_errors import Inference
from online_rwls.batch.verdict.misfit import advice_to_shift, lack_of_fit, structure
from online_rwls.model.serial_correlation import CORRELATED, correlation_note
from online_rwls.model.text import Summary, printable, rows_used, scale_line, table, with_values

_TITLES = {
    "wls": "Weighted least squares",
    "tsls": "Two-stage least squares",
    "irls": "Iteratively re-weighted least squares",
    "els": "Extended least squares",
    "one_step": "One step from group means",
}


def _listed(names: Iterable[object], mask: np.ndarray) -> str:
    return ", ".join(repr(name) for name, chosen in zip(names, mask, strict=False) if chosen)


def findings(
    task: Task, estimate: Estimate, inference: Inference, own_scale: bool
) -> tuple[str, bool]:
    """The fit's message, and whether it is worth a warning.

    A law with its `own_scale` has one redundant parameter by design.
    """
    doubts, remarks = list(estimate.notes), list(dict.fromkeys(task.remarks or ()))
    noise = estimate.weighting
    exact = noise.exact
    if np.count_nonzero(inference.unidentified):
        doubts.append(
            f"not identified: {_listed(task.mean.params, inference.unidentified)} (other values "
            "fit these rows equally well, so the standard errors are infinite)"
        )
    elif task.law.params and noise.n_dependent > own_scale and not exact.any():
        doubts.append(
            f"the variance law's parameters ({', '.join(task.law.params)}) are not all identified"
        )
    n_exact = np.count_nonzero(exact)
    if inference.degrees <= 0:
        doubts.append("there are no more rows than parameters, so the noise cannot be estimated")
    elif n_exact == len(exact):
        remarks.append("a perfect fit: the residuals are rounding, and tell nothing of the noise")
    elif n_exact and not task.problem.scale:
        doubts.append(
            f"sensor {_listed(task.rows.labels, exact)} is fitted exactly, so its variance is 0 "
            "and it overrules the others"
        )
    point, problem = estimate.point, task.problem
    for bound, side in ((problem.lower, "lower"), (problem.upper, "upper")):
        if np.count_nonzero(mask := (point == bound) & problem.free):
            names = _listed(task.mean.params + task.law.params, mask)
            remarks.append(f"{names} is at its {side} bound, which standard errors ignore")
    found = None if estimate.featureless else structure(task, estimate)
    if not (found and found.is_grave):
        found = lack_of_fit(task, estimate) or found
    if found:
        held = problem.at_a_bound(point)[: task.p].any()
        (doubts if found.is_grave and not held else remarks).append(found.text)
    is_lost = estimate.failure or np.count_nonzero(inference.unidentified)
    is_wrong_curve = found and found.is_grave and not _is_linear(task)
    if (is_lost or is_wrong_curve) and (advice := advice_to_shift(task)):
        doubts.append(advice)
    steps = len(estimate.path) - 1
    ending = f"converged in {steps} step{'s' * (steps != 1)}"
    if estimate.failure:
        ending = f"did not converge: {estimate.failure}"
    return "; ".join([ending, *doubts, *remarks]), bool(estimate.failure or doubts)


def _is_linear(task: Task) -> bool:
    mean = task.mean
    if not isinstance(mean, FormulaMean):
        return False
    return len(linear_parameters(mean.formula, tuple(mean.params))) == task.p


def render(fit: Any) -> str:
    kind = fit._errors_shown
    errors, intervals, pvalues = fit._stderr(kind), fit.conf_int(errors=kind), fit._pvalues(kind)
    rows: list[tuple[Any, ...]] = [
        (name, value, errors[name], *intervals[name], float(f"{pvalues[name]:.2g}"))
        for name, value in fit.params.items()
    ]
    lines = [
        f"{_TITLES[fit.method]}: {rows_used(fit.n_rows, fit.n_skipped)}",
        f"Mean: {printable(fit._task.mean)}",
        "",
        *table(("parameter", "estimate", "std. error", "95% lower", "95% upper", "p-value"), rows),
        *([correlation_note(fit._autocorrelation)] if kind == CORRELATED else []),
        "",
        f"R-squared: {fit.r_squared:.6g}, RMSE: {fit.rmse:.6g}",
        f"Noise law: {with_values(fit._task.law, fit.variance_params)}",
    ]
    if list(fit.sensor_variances) == [None]:
        lines.append(scale_line(fit.sensor_variances[None]))
    else:
        counts = np.bincount(fit._data.codes).tolist()
        sensors = zip(fit.sensor_variances.items(), counts, strict=True)
        rows = [(label, variance, variance**0.5, count) for (label, variance), count in sensors]
        lines += table(("sensor", "variance", "square root", "rows"), rows)
    if fit._weights is not None:
        lines.append(f"Outliers set aside: {np.count_nonzero(fit._weights < 0.5):,}")
    return Summary.of([*lines, fit.message[0].upper() + fit.message[1:] + "."])
