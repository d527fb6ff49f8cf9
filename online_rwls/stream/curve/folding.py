"""A compact stand-in for the rows that have left a nonlinear model's buffer.

Linearising old rows would fix for ever the estimate of the moment, which is wrong when early rows
cannot identify the curve. So rows with near inputs are pooled instead. A group of n rows becomes
two rows of frequency n/2 at its centre, at its mean residual plus and minus its scatter. These
have the group's likelihood as a function of the mean, the law and the sensor's variance, and they
are refitted like any other rows.

What pooling loses is the slope within each group. That part is small, so it is kept in linear form,
and only once the fit is settled.
"""

from collections.abc import Callable

import numpy as np

from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.kernels.updates.curve_update import (
    AGE,
    INPUTS,
    PRECISION,
    SENSOR_OF_ROW,
    SHARE_OF_ROW,
    TRUST,
    Y,
)
from online_rwls.model.columns import by_first_appearance

GROUPS = 256  # about so many, shared among the sensors
_LEAST_GROUPS = 16  # for one sensor
_PLACE_BITS, _MOST_BITS_EACH = 62, 12  # of a place on the curve, which must fit in an int64
MOST_HALF_LIVES = 400.0  # a weight fades no further, so that its square does not underflow

# The mean, its gradient (parameters by rows), and the variance at weight 1, for buffered rows.
Model = Callable[[Floats], tuple[Floats, Floats, Floats]]


def most_pooled_rows(sensors: int) -> int:
    return 2 * (max(GROUPS, _LEAST_GROUPS * sensors) + sensors)


def sensors_in_order(rows: Floats) -> tuple[Floats, Ints]:
    """The sensors' numbers as they first appear, and each row's place among them.

    Saving renumbers the sensors, so sums in order of number would round differently afterwards.
    """
    return by_first_appearance(rows[:, SENSOR_OF_ROW])


def frequencies(rows: Floats, age: float) -> Floats:
    """What each buffered row counts for at this age of the model."""
    return (
        rows[:, SHARE_OF_ROW]
        * rows[:, TRUST]
        * np.exp2(np.maximum(rows[:, AGE] - age, -MOST_HALF_LIVES))
    )


@np.errstate(all="ignore")
def fold(rows: Floats, age: float, model: Model) -> tuple[Floats, Floats]:
    """Pool rows. Also return the rest, as rows [gradient | residual] in standard deviations."""
    mean, gradient, variance = model(rows)
    counts, residuals = frequencies(rows, age), rows[:, Y] - mean
    weights = counts * rows[:, PRECISION] / variance
    kept = (weights > 0) & np.isfinite(weights * residuals**2 + gradient.sum(axis=0))
    rows, counts, weights, residuals = rows[kept], counts[kept], weights[kept], residuals[kept]
    if not len(rows):
        return rows, np.zeros((0, len(gradient) + 1))
    group = _groups(rows, counts)
    total, count = np.bincount(group, weights), np.bincount(group, counts)

    def average(values: Floats) -> Floats:
        return np.bincount(group, weights * values) / total

    members = rows[np.unique(group, return_index=True)[1]]
    centres = members.copy()
    for column in range(INPUTS, rows.shape[1]):
        # Measured from a member, so that a group of equal inputs keeps exactly that input.
        centres[:, column] += average(rows[:, column] - members[group, column])
    centre_mean, centre_gradient, centre_variance = model(centres)
    undefined = ~np.isfinite(centre_mean + centre_gradient.sum(axis=0) + np.log(centre_variance))
    if undefined.any():
        centres[undefined] = members[undefined]
        centre_mean, _, centre_variance = model(centres)

    offset = average(residuals)
    within = np.array([*gradient[:, kept], residuals])
    within -= np.array([average(values) for values in within])[:, group]
    scatter = np.sqrt(average(within[-1] ** 2))
    centres[:, PRECISION] = centre_variance * total / count
    centres[:, AGE], centres[:, SHARE_OF_ROW], centres[:, TRUST] = age, count / 2, 1.0
    pairs = np.repeat(centres, 2, axis=0)
    pairs[:, Y] = np.repeat(centre_mean + offset, 2) + np.outer(scatter, [-1, 1]).ravel()
    return pairs, (within * np.sqrt(weights)).T


def _groups(rows: Floats, counts: Floats) -> Ints:
    """Number groups of rows that have one sensor and near inputs."""
    sensors, group, taken = rows[:, SENSOR_OF_ROW], np.empty(len(rows), np.int64), 0
    present = sensors_in_order(rows)[0]
    for sensor in present:
        own = np.flatnonzero(sensors == sensor)
        room = max(GROUPS // len(present), _LEAST_GROUPS)
        places, place = np.unique(_along_a_curve(rows[own, INPUTS:]), return_inverse=True)
        if len(places) > room:
            # Equal shares of the rows, but a little room for each place, however few its rows.
            shares = np.bincount(place, counts[own]) / counts[own].sum() + 0.25 / len(places)
            middles = (np.cumsum(shares) - shares / 2) / shares.sum()
            place = np.unique((room * middles).astype(np.int64), return_inverse=True)[1][place]
        group[own] = taken + place
        taken += place.max() + 1
    return group


def _along_a_curve(inputs: Floats) -> Ints:
    """Each row's place on a Z-order curve through the ranks of its inputs."""
    ranks = [np.unique(column, return_inverse=True)[1] for column in inputs.T]
    ranks = [rank for rank in ranks if rank.any()][:_PLACE_BITS]
    if len(ranks) <= 1:
        return ranks[0] if ranks else np.zeros(len(inputs), np.int64)
    depth = min(_PLACE_BITS // len(ranks), _MOST_BITS_EACH)
    scaled = [(rank << depth) // (rank.max() + 1) for rank in ranks]
    place = np.zeros(len(inputs), np.int64)
    for bit in reversed(range(depth)):
        for rank in scaled:
            place = 2 * place + ((rank >> bit) & 1)
    return place
