"""What the filters of an AdaptiveRWLS say of the coefficients now, and of how fast they move.

The coefficients are those of the blend for a fresh forecast. Rates and errors are interpolated
between the filters' own, nearly on a log scale, by the weights of kernels/drift/stacking.py.

The functions take the view of one state, or of a stack of them.
"""

from typing import NamedTuple

import numpy as np

from online_rwls.kernels.drift.kalman import (
    FILTERS,
    GAIN_RATES,
    OFFSET_RATES,
    PRIORS,
    RATES,
    SETTLED,
)
from online_rwls.kernels.drift.stacking import STACK_MEMORY
from online_rwls.kernels.policies.extremes import HUGE, TINY
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.student import student_quantile
from online_rwls.stream.blocks.block import View
from online_rwls.stream.state.inference import Uncertainty
from online_rwls.stream.state.model_state import State

_LEAST_SQUARES = np.eye(FILTERS)[0]  # the weights until there are errors to go by
_UNTOUCHED = 1e-3  # a gain that keeps this share of the flat prior's variance is not identified
_LEAST_DOF = 6.0
_SIGNIFICANT = 10.0  # twice a log-likelihood ratio


def _blend(state: View) -> Floats:
    blends = state["blends"]
    return np.where(blends["count"][..., :1] > 0, blends["weights"][..., 0, :], _LEAST_SQUARES)


def _stacked(state: View) -> Floats:
    stack = state["filters"]["stack"]
    return np.where(stack["count"][..., None] > 0, stack["weights"], _LEAST_SQUARES)


def _interpolated(state: View, by_filter: Floats) -> Floats:
    return np.exp((_stacked(state) * np.log(np.clip(by_filter, TINY, HUGE))).sum(axis=-1))


def _each_filter(state: View) -> Floats:
    """The intercept and the gains, by filter."""
    values = state["filters"]["coefficients"]
    values[..., 0, :] -= (state["filters"]["origin"][..., None] * values).sum(axis=-2)
    return values


def coefficients(state: View, intercept: bool) -> Floats:
    """The shares of recent errors are part of the intercept."""
    filters, blends, values = state["filters"], state["blends"], _each_filter(state)
    for name in ("last", "recent"):
        values[..., 0, :] += blends[f"{name}_shares"][..., 0, :] * filters[f"{name}_errors"]
    return (values * _blend(state)[..., None, :]).sum(axis=-1)[..., 1 - intercept :]


def has_drift(state: View) -> bool:
    """Whether the filters together have clearly outdone least squares."""
    stack, weights = state["filters"]["stack"], _stacked(state)
    together = weights @ stack["products"] @ weights
    readings = min(0.75 * stack["count"], 2.0 * STACK_MEMORY)  # in effect
    return bool(readings * (stack["products"][0, 0] - together) > _SIGNIFICANT * together)


def lags_per_row(elapsed: View) -> Floats:
    row = np.where(elapsed["seconds_usual"] > 0, elapsed["seconds_usual"], 1.0)
    return row / np.where(elapsed["unit"] > 0, elapsed["unit"], row)


class Rates(NamedTuple):
    """The variance that each coefficient gains in a lag."""

    offset: Floats  # of the mean where the features are at theirs
    gains: Floats


def _noise_variance(state: View) -> Floats:
    """The part of a fresh error's variance that is the reading's own, in the law's units."""
    return state["noise"]["slow"] ** 2 / _interpolated(state, SETTLED)


@np.errstate(all="ignore")
def rates(state: View) -> Rates:
    filters, variances = state["filters"], state["feature_scales"]["variance"]
    noise = _noise_variance(state) / filters["weight"]
    # Over n lags, a rate under 1/n² cannot be told from none.
    least = np.maximum(filters["drifted"], 1.0)[..., None] ** -2.0
    offset, gain = (
        noise * np.maximum(_interpolated(state, each + least) - least[..., 0], 0.0)
        for each in (OFFSET_RATES, GAIN_RATES)
    )
    gains = gain[..., None] / (variances.shape[-1] * variances)
    return Rates(offset, np.where(variances > 0, gains, 0.0))


@np.errstate(all="ignore")
def uncertainty(state: View, intercept: bool) -> Uncertainty:
    """The covariance of a filter with the right rates, and the blend's distance from that."""
    filters, weights = state["filters"], _stacked(state)
    factors, origin = state["covariances"]["factors"], filters["origin"]
    correlation = np.zeros((*origin.shape, origin.shape[-1]))
    variances = np.ones((*origin.shape, FILTERS))
    for k in np.flatnonzero(weights.reshape(-1, FILTERS).any(axis=0)):
        root = _root(factors[..., k], origin)
        variances[..., k] = np.maximum((root**2).sum(axis=-1), TINY)
        root /= np.sqrt(variances[..., k, None])
        correlation += weights[..., k, None, None] * (root @ root.swapaxes(-2, -1))
    # A mean of fourth roots is a little above the geometric one, for the doubt about the rates.
    errors = (weights[..., None, :] * variances**0.25).sum(axis=-1) ** 2
    errors *= np.sqrt(_noise_variance(state))[..., None]
    distance = coefficients(state, True) - (_each_filter(state) * weights[..., None, :]).sum(-1)
    covariance = correlation * _outer(errors) + _outer(distance) + _drift_since(state)

    # The rates are as well known as the number of times that the filters have renewed themselves.
    renewals = filters["count"] * _interpolated(state, np.sqrt(RATES) + 1e-6)
    dof = np.minimum(state["noise"]["count"], _LEAST_DOF + 0.5 * renewals)
    unknown = _unidentified(state) | (dof == 0)[..., None]
    covariance[unknown[..., :, None] | unknown[..., None, :]] = np.inf
    return Uncertainty(covariance[..., 1 - intercept :, 1 - intercept :], dof)


def mean_reach(state: State, design: Floats, level: float) -> Floats:
    """Half the band of the mean, as at the newest reading. `design` has a column for each row."""
    # The filters' covariances blend best, and keep their digits, about where the rows are.
    state, first = state.draft(), int(state.schema.settings["intercept"])
    centre = state["filters"]["origin"][1:].copy()
    state["filters"]["origin"] = state["elapsed"]["missed"] = 0.0
    state["feature_scales"]["mean"] -= centre
    found, design = uncertainty(state.schema.view(state.memory), bool(first)), design.copy()
    design[first:] -= centre[:, None]
    variances = (design * (np.nan_to_num(found.covariance, posinf=0.0) @ design)).sum(axis=0)
    variances[design[np.isinf(found.stderr)].any(axis=0)] = np.inf
    return student_quantile(level, found.dof) * np.sqrt(variances)


def _outer(vector: Floats) -> Floats:
    return vector[..., :, None] * vector[..., None, :]


def _unidentified(state: View) -> np.ndarray:
    """A feature that has never moved leaves the intercept unknown too, unless it stands at 0."""
    filters, scale = state["filters"], state["feature_scales"]["prior_variance"]
    flat = (_root(state["covariances"]["factors"][..., 0], filters["origin"]) ** 2).sum(axis=-1)
    prior = PRIORS[0] / (scale.shape[-1] * scale * filters["weight"][..., None])
    tied = ((scale == 0) & (filters["origin"][..., 1:] != 0)).any(axis=-1, keepdims=True)
    return np.concatenate([tied, (scale == 0) | (flat[..., 1:] > _UNTOUCHED * prior)], axis=-1)


def _root(packed: Floats, origin: Floats) -> Floats:
    """U·√D of one filter, with the level moved from the origin to 0."""
    size = origin.shape[-1]
    upper = np.zeros((*origin.shape, size))
    upper[..., *np.tril_indices(size)[::-1]] = packed
    roots = np.sqrt(np.diagonal(upper, axis1=-2, axis2=-1))
    upper[..., range(size), range(size)] = 1.0
    upper[..., 0, :] -= (origin[..., None] * upper).sum(axis=-2)
    return upper * roots[..., None, :]


def _drift_since(state: View) -> Floats:
    """The drift that the filters have yet to take up: gains' turns, and rows without a reading."""
    elapsed, scales, rate = state["elapsed"], state["feature_scales"], rates(state)
    now = elapsed["position"] + elapsed["missed"] * lags_per_row(elapsed)
    means = scales["mean"]
    # A gain pivots about its feature's mean, and so takes the intercept with it.
    levers = np.zeros((*means.shape[:-1], means.shape[-1] + 1, means.shape[-1]))
    levers[..., 0, :], levers[..., 1:, :] = -means, np.eye(means.shape[-1])
    owed = rate.gains * (now[..., None] - scales["drifted"])
    drift = (levers * owed[..., None, :]) @ levers.swapaxes(-2, -1)
    drift[..., 0, 0] += rate.offset * (now - state["filters"]["drifted"])
    return drift
