"""Serial correlation within a window. It has its rows, so it is treated as a batch fit is."""

import numpy as np

from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.block_errors import block_errors
from online_rwls.model.serial_correlation import is_serially_correlated
from online_rwls.stream.blocks.block import View
from online_rwls.stream.blocks.window_blocks import ClockWindow
from online_rwls.stream.state.inference import (
    LEAST_DOF,
    Uncertainty,
    coefficients,
    inverse_root,
)

_ROUNDING = 1e-12  # of the terms of a fitted value


def _weighted_rows(state: View) -> tuple[Floats, Floats, float]:
    """The design and the residuals, oldest first, and the latter's lag-1 autocorrelation.

    That is NaN if the residuals are rounding.
    """
    ring, params = state["window"]["ring"]["items"], coefficients(state["estimate"]["factor"])
    order, first = np.arange(len(ring.memory)), int(state["window"]["next"])
    is_timed = isinstance(state["window"].block, ClockWindow)
    order = order[first:] if is_timed else np.roll(order, -first)
    order = order[ring["weight"][order] > 0]
    roots = np.sqrt(ring["weight"][order])
    design = roots[:, None] * ring["features"][order]
    residuals = roots * ring["target"][order] - design @ params
    size = np.linalg.norm(residuals)
    if size <= _ROUNDING * np.linalg.norm(np.abs(design) @ np.abs(params)):
        return design, residuals, np.nan
    return design, residuals, float(residuals[1:] @ residuals[:-1] / size**2)


def serial_correlation(state: View) -> float | None:
    """The residuals' lag-1 autocorrelation, if it is one that matters."""
    _, residuals, lag_one = _weighted_rows(state)
    return lag_one if is_serially_correlated(lag_one, len(residuals)) else None


@np.errstate(all="ignore")
def from_rows(state: View, independent: Uncertainty) -> Uncertainty:
    """Errors that allow for it, each with its own degrees of freedom."""
    design, residuals, lag_one = _weighted_rows(state)
    if np.isnan(lag_one) or independent.dof < LEAST_DOF:
        return independent
    root = inverse_root(state["estimate"]["factor"])
    basis, usual = design @ root, (independent.stderr, float(independent.dof))
    errors, dof = block_errors(usual, basis, root, root @ (basis.T * residuals), lag_one)
    covariance = independent.covariance * np.outer(*[errors / independent.stderr] * 2)
    return Uncertainty(np.where(np.isfinite(covariance), covariance, np.inf), dof)
