"""Recycled least squares (Boukai and Zhang): refit with random weights on the rows.

The weights have mean 1 and spread τ, and a refit's distance from the estimate, divided by τ, has
in large samples the distribution of the estimate's own error (their theorem 2).
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from online_rwls.batch.problem.covariance import from_root
from online_rwls.batch.problem.solver import CONVERGED, solve_each
from online_rwls.batch.problem.task import WARM_STEPS, Estimate, FitError, Task
from online_rwls.batch.uncertainty.standard_errors import Inference
from online_rwls.batch.weighting.leniency import Leniency
from online_rwls.batch.weighting.methods import METHODS
from online_rwls.batch.weighting.robust import refine
from online_rwls.kernels.batch.minimise import DEPENDENT_COLUMNS, ESTIMATES, EXACT_SENSORS, STATUS
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.arguments import check_choice, check_count, check_level
from online_rwls.model.student import student_quantile

_TOLERANCE = 1e-3  # standard errors: far below the scatter of any feasible number of replicates
_WEIGHTS_AT_ONCE = 1 << 16
_PATIENCE = 1.0  # seconds before a progress bar appears


def _multinomial(rng: np.random.Generator, count: int, n: int) -> Floats:
    picks = rng.integers(n, size=(count, n)) + n * np.arange(count)[:, None]
    return np.bincount(picks.ravel(), minlength=count * n).reshape(count, n).astype(np.float64)


def _dirichlet(rng: np.random.Generator, count: int, n: int) -> Floats:
    draws = rng.standard_exponential((count, n))
    return draws / draws.mean(axis=1, keepdims=True)


# How each kind of weights is drawn, and its variance τ² for n rows.
_WEIGHTS: dict[str, tuple[Callable[..., Floats], Callable[[int], float]]] = {
    "exponential": (lambda rng, *shape: rng.standard_exponential(shape), lambda n: 1.0),
    "poisson": (lambda rng, *shape: rng.poisson(size=shape).astype(np.float64), lambda n: 1.0),
    "multinomial": (_multinomial, lambda n: (n - 1) / n),
    "dirichlet": (_dirichlet, lambda n: (n - 1) / (n + 1)),
}


class BootstrapResult:
    """The replicates of a batch fit.

    Attributes
    ----------
    replicates
        Replicates by parameters, in the order of the fit's `params`.
    n_failed
        Refits left out, because they did not converge or left a parameter undetermined.
    """

    def __init__(
        self,
        task: Task,
        point: Floats,
        inference: Inference,
        replicates: Floats,
        n_failed: int,
        shortfall: float,
    ) -> None:
        self._task, self._point, self._inference = task, point, inference
        self._shortfall = shortfall
        self.replicates, self.n_failed = replicates, n_failed
        # With no residual freedom every refit passes through the same rows, and shows no spread.
        blind = len(replicates) < 2 or inference.residual_degrees <= 0
        self._unknown = inference.unidentified | (blind & inference.free[: task.p])

    @property
    def covariance(self) -> Floats:
        """The covariance of the replicates, in the order of the fit's `params`."""
        count = max(len(self.replicates), 2)
        deviations = self.replicates - self._point
        deviations -= deviations.sum(axis=0) / count
        return from_root(deviations.T / (count - 1) ** 0.5, self._unknown)

    @property
    def stderr(self) -> dict[str, float]:
        """The standard deviation of the replicates, by name."""
        errors = np.sqrt(self.covariance.diagonal()).tolist()
        return dict(zip(self._task.mean.params, errors, strict=True))

    def conf_int(
        self, level: float = 0.95, method: Literal["expanded", "percentile"] = "expanded"
    ) -> dict[str, tuple[float, float]]:
        """Intervals from the replicates' quantiles.

        Parameters
        ----------
        level
            The probability that an interval holds the true value.
        method
            "percentile" takes them as they are, as the paper does, and covers too little in
            small samples. "expanded" stretches them about the estimate, for the noise that the
            residuals cannot show and for Student's quantile in place of the normal one.

        Returns
        -------
        dict
            `(lower, upper)` by name.
        """
        check_choice("method", method, ("expanded", "percentile"))
        tail, reach = (1 - check_level(level)) / 2, np.zeros((2, len(self._point)))
        if len(self.replicates):
            deviations = self.replicates - self._point
            reach = np.quantile(deviations, [tail, 1 - tail], axis=0, method="weibull")
        if method == "expanded":
            inflation, degrees = self._inference.small_sample()
            student, normal = student_quantile(level, degrees), student_quantile(level, np.inf)
            reach *= self._shortfall * inflation * student / normal
        reach[:, self._unknown] = [[-np.inf], [np.inf]]
        return self._task.intervals(*(self._point + reach))

    def __repr__(self) -> str:
        return f"<BootstrapResult: {len(self.replicates):,} replicates, {self.n_failed:,} failed>"


def bootstrap(
    task: Task,
    estimate: Estimate,
    inference: Inference,
    method: str,
    robust_weights: Floats | None,
    n_replicates: int,
    weights: str,
    seed: Any,
) -> BootstrapResult:
    check_choice("weights", weights, _WEIGHTS)
    check_count("n_replicates", n_replicates, 2)
    if estimate.failure:
        raise ValueError(f"a fit that did not converge has no bootstrap: {estimate.failure}")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be None or a whole number from 0, not {seed!r:.80}") from None
    (draw, variance), n = _WEIGHTS[weights], len(task.rows.y)
    warm = replace(task, start=estimate.point, warm=True, damped=True, tolerance=_TOLERANCE)
    compiled = robust_weights is None and estimate.noise is None
    at_once = max(1, min(_WEIGHTS_AT_ONCE // n, 256 if compiled and task.mean.inputs else 16))
    found = []
    for count in _with_progress(int(n_replicates), at_once):
        frequencies = draw(rng, count, n)
        if compiled:
            found.append(_refit_together(estimate, frequencies)[:, : task.p])
        else:
            refits = (_refit(warm, estimate, method, robust_weights, f) for f in frequencies)
            found.append(np.array([r for r in refits if r is not None]).reshape(-1, task.p))
    point, refitted = estimate.params, np.concatenate(found)
    scaled = point + (refitted - point) / (variance(n) ** 0.5 or 1.0)
    replicates = scaled.clip(task.problem.lower[: task.p], task.problem.upper[: task.p])
    n_failed = int(n_replicates) - len(replicates)
    if n_failed > 0.1 * n_replicates:
        warnings.warn(
            f"{n_failed:,} of {n_replicates:,} bootstrap refits failed and are left out, so the "
            "rest may understate the error; exponential weights keep every row, and fail least",
            RuntimeWarning,
            stacklevel=3,
        )
    # A fit sees only the weights' ratios, and those of exponential weights are Dirichlet's.
    shortfall = _WEIGHTS["dirichlet"][1](max(n, 2)) ** -0.5 if weights == "exponential" else 1.0
    return BootstrapResult(task, point, inference, replicates, n_failed, shortfall)


def _refit_together(estimate: Estimate, frequencies: Floats) -> Floats:
    """The sound refits of a method that is a single search."""
    base = estimate.solution
    frequencies *= base.problem.frequency
    results = solve_each(base.problem, frequencies, base.estimates, WARM_STEPS, _TOLERANCE)
    sound = (results[:, STATUS] == CONVERGED) & (results[:, DEPENDENT_COLUMNS] <= base.n_dependent)
    if base.problem.n_sensors > 1 and not base.problem.scale:
        sound &= results[:, EXACT_SENSORS] <= base.exact.sum()  # else a sensor seized the fit
    return results[sound & frequencies.any(axis=1), ESTIMATES:]


def _refit(
    task: Task, base: Estimate, method: str, robust_weights: Floats | None, frequency: Floats
) -> Floats | None:
    """One refit by the whole method, or None if it fails."""
    kept = frequency if robust_weights is None else frequency * robust_weights
    if not kept.any():
        return None
    try:
        estimate = METHODS[method](task.with_frequency(kept))
        if robust_weights is not None:
            task = task.with_frequency(frequency)
            leniency = Leniency.of(task).with_trend(task, estimate)
            estimate, _ = refine(METHODS[method], task, estimate, robust_weights, leniency)
    except FitError:
        return None
    if estimate.failure or estimate.solution.n_dependent > base.solution.n_dependent:
        return None
    return estimate.params


def _with_progress(total: int, at_once: int) -> Iterator[int]:
    """Sizes of batches. Once a run proves long, a terminal shows its progress."""
    began, bar = time.monotonic(), None
    with ExitStack() as stack:
        for done in range(0, total, at_once):
            if bar is None and time.monotonic() - began > _PATIENCE and _is_terminal():
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                line = bar.add_task("Bootstrap", total=total)
            if bar is not None:
                bar.update(line, completed=done)
            yield min(at_once, total - done)


def _is_terminal() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
