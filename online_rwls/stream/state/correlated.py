"""Parameter errors that allow for serial correlation (kernels/tracking/score_batches.py)."""

import numpy as np

from online_rwls.model.serial_correlation import is_serially_correlated
from online_rwls.stream.blocks.block import View
from online_rwls.stream.blocks.score_block import faded_batches
from online_rwls.stream.state.inference import Uncertainty, inverse_root

_LEAST_BATCHES = 4
# Batches are seldom equally informative: under a trending input, the ends count for most.
_DOF_PER_BATCH = 0.7


def serial_correlation(state: View) -> float | None:
    """The lag-1 autocorrelation of the forecast errors, if it is one that matters."""
    if not (squares := float(state["scores"]["squares"])):
        return None
    found = float(state["scores"]["products"]) / squares
    return found if is_serially_correlated(found, squares) else None


@np.errstate(all="ignore")
def from_batches(state: View, independent: Uncertainty) -> Uncertainty:
    """G⁻¹·Σ S·Sᵀ·G⁻¹ over the batches' sums S; infinite until there are a few."""
    counts, sums = faded_batches(state["scores"])
    if np.count_nonzero(counts) < _LEAST_BATCHES:
        return Uncertainty(np.where(independent.covariance == 0.0, 0.0, np.inf), np.array(0.0))
    estimate = state["estimate"]
    root, unit = inverse_root(estimate["factor"]), state["progress"]["weight_unit"] or 1.0
    effects = (sums @ root) @ root.T / unit
    # The batches lack the first rows, and in a model from an older release all before it opened.
    total = estimate["squared" if "squared" in estimate else "factor"]["count"]
    covariance = effects.T @ effects * max(total / counts.sum(), 1.0)
    covariance[np.isinf(independent.covariance) | np.isnan(covariance)] = np.inf
    batches = counts.sum() ** 2 / (counts @ counts)  # Satterthwaite's equivalent number
    return Uncertainty(covariance, np.minimum(_DOF_PER_BATCH * batches, independent.dof))
