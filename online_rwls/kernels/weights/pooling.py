"""Moving the older recent rows into groups (groups.py), by the level of their fitted mean.

Rows are grouped by the fit and never by the reading, or the weights would follow the errors. A law
that also has inputs is no function of the level, so its rows are grouped by its own value.
"""

import math

from online_rwls.kernels.linalg import packed_factor
from online_rwls.kernels.linalg.triangle import MAX_WIDTH, regress_padded
from online_rwls.kernels.policies.extremes import HUGE, LARGEST_VALUE, LEAST_VALUE
from online_rwls.kernels.runtime import lanes
from online_rwls.kernels.runtime.jit import compact, inlined
from online_rwls.kernels.runtime.lanes import LANES, load, multiply_add, spread, store
from online_rwls.kernels.runtime.memory import Pointer, at, clear, copy, scratch
from online_rwls.kernels.runtime.rough import rough_log
from online_rwls.kernels.tracking import layout
from online_rwls.kernels.tracking.layout import block, settings_of
from online_rwls.kernels.weights import groups
from online_rwls.kernels.weights.groups import FACTOR_AT, as_group, nth_group, recent_row
from online_rwls.kernels.weights.variance_law import BUILT_IN, PARAMS_AT, as_law

_PLACES = lanes.padded(groups.MOST_GROUPS)
_NOWHERE = HUGE  # the position of an empty group
_MOST_FACTOR_ROWS = 1280  # in a sensor's groups: a refit of a wide model must not take seconds
_STAYING, _MOST_STAYING = 12, 4  # the newest rows that are not grouped yet; at most one in so many
_LEAST_GAP = 0.05  # between the positions of two groups
# Levels count as alike below a third of the law's ratio, or a share of the typical level: a
# thirtieth for a formula, whose floor is unknown.
_BELOW_RATIO, _LEAST_FLOOR, _BELOW_TYPICAL = 3.0, 1e-4, 30.0
_FAINT_SHARE, _FAINT_ROWS = 1e-3, 1e-2  # a group with less than both has faded away


@inlined
def _floor(state: Pointer) -> float:
    """The level beneath which the law hardly changes."""
    settings = settings_of(state)
    law = block(state, settings.law_at)
    typical = max(as_law(law).typical, LEAST_VALUE)
    if settings.law != BUILT_IN:
        return LEAST_VALUE if settings.law_inputs else typical / _BELOW_TYPICAL
    return max(min(law[PARAMS_AT + 1], typical) / _BELOW_RATIO, _LEAST_FLOOR * typical)


@inlined
def _position(state: Pointer, level: float, floor: float) -> float:
    """A level on the scale on which groups are evenly spaced: its log, down to the floor."""
    settings, position = settings_of(state), rough_log(level * level + floor * floor)
    if settings.law == BUILT_IN or level >= 0.0:
        return position
    return 2.0 * rough_log(floor * floor) - position  # a formula may mind the sign


@inlined
def _nearest(positions: Pointer, position: float) -> tuple[int, float]:
    """The nearest group and its distance, without a branch that would often be mispredicted."""
    least, places = spread(_NOWHERE), spread(0.0)
    for k in range(0, _PLACES, LANES):
        distances = lanes.magnitude(load(positions, k) - position)
        places = lanes.if_greater(least, distances, lanes.gather(k, k + 1, k + 2, k + 3), places)
        least = lanes.lesser(least, distances)
    distance = lanes.least_of(least)
    return int(lanes.least_of(lanes.if_greater(least, distance, _NOWHERE, places))), distance


@compact
def _survey(state: Pointer, own: Pointer, positions: Pointer) -> tuple[float, int, int]:
    """Note each group's position. Return the least gap, and the pair that has it.

    A free place is a gap of 0 to itself, and a group that has faded away is close to any other.
    """
    p, total, least, pair = settings_of(state).p, 0.0, math.inf, (0, 0)
    n = max(min(_MOST_FACTOR_ROWS // max(p, 1), groups.MOST_GROUPS), 2)
    for i in range(n):
        group = as_group(nth_group(own, p, i))
        total += group.count
        if group.count and settings_of(state).law_inputs and group.inverse_sum:
            group.level = math.sqrt(group.count / group.inverse_sum)
        positions[i] = _position(state, group.level, _floor(state)) if group.count else _NOWHERE
        if not group.count:
            least, pair = 0.0, (i, i)
    faint = min(_FAINT_SHARE * total, _FAINT_ROWS)
    for i in range(n if least else 0):
        presence = min(as_group(nth_group(own, p, i)).count / faint, 1.0)
        for j in range(n):
            if j != i and presence * abs(positions[i] - positions[j]) < least:
                least, pair = presence * abs(positions[i] - positions[j]), (i, j)
    return least, pair[0], pair[1]


@compact
def _merge(group: Pointer, p: int, into: Pointer) -> None:
    mine, theirs = as_group(group), as_group(into)
    if mine.count > theirs.count:
        theirs.level = mine.level
    theirs.count += mine.count
    theirs.telling += mine.telling
    theirs.inverse_sum += mine.inverse_sum
    theirs.weight_sum += mine.weight_sum
    packed_factor.add_packed(at(into, FACTOR_AT), p, at(group, FACTOR_AT))
    clear(group, FACTOR_AT + packed_factor.packed_size(p))


@compact
def _assign(state: Pointer, leaving: int, chosen: Pointer) -> None:
    """Choose each row's group, and count it there.

    A row joins the nearest group, unless two groups are nearer to each other than that: then they
    merge, and the row starts a new one.
    """
    settings, coefficients, positions = settings_of(state), scratch(MAX_WIDTH), scratch(_PLACES)
    p, intercept = settings.p, settings.intercept
    regress_padded(at(state, layout.ESTIMATE_AT), p, p, coefficients)
    store(coefficients, p, spread(0.0))
    for k in range(0, _PLACES, LANES):
        store(positions, k, spread(_NOWHERE))
    offset, slopes, floor = intercept * coefficients[0], at(coefficients, intercept), _floor(state)
    surveyed, own, gap, first, second = -1, state, 0.0, 0, 0
    for index in range(leaving):
        recent = recent_row(state, index)
        sensor = groups.sensor_index(state, recent)
        if sensor != surveyed:
            surveyed, own = sensor, groups.groups_of(state, sensor)
            gap, first, second = _survey(state, own, positions)
        total = spread(0.0)
        for k in range(0, p - intercept, LANES):  # a newer row follows, so this may overrun
            total = multiply_add(load(recent, groups.FEATURES_AT + k), load(slopes, k), total)
        level = offset + lanes.sum_of(total)
        if settings.law_inputs or not abs(level) < LARGEST_VALUE:
            level = math.sqrt(recent[groups.VALUE])
        nearest, distance = _nearest(positions, _position(state, level, floor))
        if distance > max(gap, _LEAST_GAP):
            nearest, surveyed = first, -1
            if first != second:
                _merge(nth_group(own, p, first), p, nth_group(own, p, second))
                for earlier in range(index):
                    if chosen[earlier] == sensor * groups.MOST_GROUPS + first:
                        chosen[earlier] = sensor * groups.MOST_GROUPS + second
            as_group(nth_group(own, p, first)).level = level
        group, share = as_group(nth_group(own, p, nearest)), recent[groups.SHARE_OF_ROW]
        chosen[index] = sensor * groups.MOST_GROUPS + nearest
        group.count += share
        group.telling += share * (1.0 - recent[groups.REPEAT])
        inverse = share / recent[groups.VALUE]
        group.inverse_sum += inverse
        group.weight_sum += inverse * recent[groups.PRECISION]


@compact
def group_oldest(state: Pointer) -> None:
    """Move the older recent rows into groups. The newest stay, as the fit may yet move there."""
    groups.apply_fading(state)
    settings = settings_of(state)
    listing = layout.as_listing(block(state, settings.recent_at))
    p, intercept, count = settings.p, settings.intercept, groups.recent_count(state)
    chosen, mates = scratch(groups.MOST_RECENT), scratch(groups.MOST_RECENT)
    panel = scratch(packed_factor.PANEL)
    leaving, stride = count - min(_STAYING, count // _MOST_STAYING), packed_factor.panel_height(p)
    _assign(state, leaving, chosen)
    for first in range(leaving):
        number, found = chosen[first], 0
        for index in range(first, leaving if number >= 0.0 else 0):
            mates[found] = index
            found += chosen[index] == number
        for mate in range(found):
            recent, column = recent_row(state, int(mates[mate])), at(panel, mate & (stride - 1))
            inverse = recent[groups.SHARE_OF_ROW] / recent[groups.VALUE]
            root = math.sqrt(inverse * recent[groups.PRECISION])
            chosen[int(mates[mate])], column[0] = -1.0, root
            for k in range(intercept, p):
                column[k * stride] = root * recent[groups.FEATURES_AT - intercept + k]
            column[p * stride] = root * recent[groups.TARGET]
            if mate & (stride - 1) == stride - 1 or mate == found - 1:
                factor = at(groups.group_at(state, int(number)), FACTOR_AT)
                packed_factor.add_panel(factor, p, panel, (mate & (stride - 1)) + 1)
    size = int(listing.item_size)
    copy(recent_row(state, 0), recent_row(state, leaving), (count - leaving) * size)
    clear(recent_row(state, count - leaving), leaving * size)
    listing.count = count - leaving
