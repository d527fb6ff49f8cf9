"""Parameters and their covariance from a state. Every function takes one state or a stack."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from online_rwls.kernels.runtime.jit import Floats
from online_rwls.stream.blocks.block import View
from online_rwls.stream.blocks.factor_block import unit_triangle

# A parameter is tied to a dependent column when it has more than this share in the dependency.
_INVOLVED = 1e-8
LEAST_DOF = 0.5  # with fewer, the residuals say nothing of the noise


def back_substitute(upper: Floats, right: Floats) -> Floats:
    """Solve upper·result = right, for unit triangles and right-hand sides in columns."""
    result = np.array(np.broadcast_to(right, (*upper.shape[:-1], right.shape[-1])))
    for i in range(upper.shape[-1] - 2, -1, -1):
        result[..., i : i + 1, :] -= upper[..., i : i + 1, i + 1 :] @ result[..., i + 1 :, :]
    return result


def coefficients(factor: View) -> Floats:
    return back_substitute(unit_triangle(factor), factor["right"][..., None])[..., 0]


def intervals(params: dict[Hashable, float], reach: Floats) -> dict[Hashable, tuple[float, float]]:
    pairs = zip(params.items(), reach.tolist(), strict=True)
    return {name: (value - half, value + half) for (name, value), half in pairs}


@dataclass(frozen=True)
class Uncertainty:
    covariance: Floats  # infinite in the rows and columns of what is not identified
    dof: Floats  # of the noise scale
    root: Floats | None = None  # root·rootᵀ is the covariance of whatever is identified

    @property
    def stderr(self) -> Floats:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))


@np.errstate(all="ignore")
def inverse_root(factor: View) -> Floats:
    """A matrix such that G⁻¹ = root·rootᵀ."""
    return _scaled(back_substitute(unit_triangle(factor), np.eye(factor.block.p)), factor["pivots"])


def _scaled(inverse: Floats, pivots: Floats) -> Floats:
    """U⁻¹·D^(−1/2), without the columns that are dependent."""
    return inverse * np.where(pivots > 0, pivots**-0.5, 0.0)[..., None, :]


@np.errstate(all="ignore")
def uncertainty(state: View, ridge: Floats) -> Uncertainty:
    """σ²·G⁻¹·G₂·G⁻¹ (see kernels/tracking/estimate.py), with `ridge` the penalty on each column."""
    estimate = state["estimate"]
    factor = estimate["factor"]
    pivots, upper, count = factor["pivots"], unit_triangle(factor), factor["count"]
    inverse = back_substitute(upper, np.eye(len(ridge)))
    params = (inverse @ factor["right"][..., None])[..., 0]
    root = _scaled(inverse, pivots)
    if "squared" in estimate:
        squared = estimate["squared"]
        mixed = np.sqrt(squared["pivots"])[..., None] * (unit_triangle(squared) @ root)
        fitted = (mixed**2).sum(axis=(-2, -1))
        stacked = np.concatenate([mixed, np.sqrt(ridge)[:, None] * root], axis=-2)
        root = root @ stacked.swapaxes(-2, -1)
        rows_per_count = np.minimum(count / squared["count"], 2.0)
    else:
        fitted = factor["rank"] - (ridge[:, None] * root**2).sum(axis=(-2, -1))
        rows_per_count = 1.0
    left = count - fitted
    scale = np.maximum(factor["rss"] - (ridge * params**2).sum(axis=-1), 0.0) / left
    covariance = scale[..., None, None] * (root @ root.swapaxes(-2, -1))

    dof = np.where(left > 0, left * rows_per_count, 0.0)
    unknown = _dependent(pivots, upper, inverse) | (dof < LEAST_DOF)[..., None]
    covariance[unknown[..., :, None] | unknown[..., None, :]] = np.inf
    return Uncertainty(covariance, dof, np.sqrt(scale)[..., None, None] * root)


def _dependent(pivots: Floats, upper: Floats, inverse: Floats) -> np.ndarray:
    """The parameters that some change can move without moving any past prediction."""
    free = pivots == 0
    norms = np.sqrt((pivots[..., :, None] * upper**2).sum(axis=-2))
    parts = np.abs(inverse) * norms[..., :, None] * free[..., None, :]
    return free | (parts > _INVOLVED * parts.sum(axis=-2, keepdims=True)).any(axis=-1)
