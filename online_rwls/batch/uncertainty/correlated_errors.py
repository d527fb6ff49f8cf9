"""A fit's serial correlation, and standard errors that allow for it (model/block_errors.py)."""

import numpy as np

from online_rwls.batch.problem.solver import Solution
from online_rwls.batch.uncertainty.standard_errors import Inference
from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.model.block_errors import block_errors


def _by_sensor(codes: Ints) -> Ints | slice:
    """An order in which each row follows its own sensor's last."""
    return np.argsort(codes, kind="stable") if codes.any() else slice(None)


def autocorrelation(solution: Solution, codes: Ints) -> float:
    """At lag 1, within each sensor, in the order given. NaN if the residuals are rounding."""
    z, rows = solution.counted_z()
    z = z[_by_sensor(codes[rows])]
    total = z @ z
    return float(z[1:] @ z[:-1] / total) if total > 0 and not solution.exact.all() else np.nan


def correlated_errors(inference: Inference, codes: Ints, lag_one: float) -> tuple[Floats, Floats]:
    """By parameter, the standard error and its degrees of freedom."""
    errors, degrees = np.sqrt(inference.covariance.diagonal()), float(inference.degrees)
    if not np.isfinite(lag_one) or inference.residual_degrees <= 0:
        return errors, np.full(len(errors), degrees)
    order = _by_sensor(codes[inference.solution.problem.counted])
    return block_errors(
        (errors, degrees), *inference.basis(), inference.influence(), lag_one, order
    )
