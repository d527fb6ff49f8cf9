"""The rows of a model with a variance law, kept so that their weights can be revised.

The latest rows are kept as they are. Older ones are gathered, by the level of their fitted mean,
into a few groups for each sensor. A group is a factor of its rows at the weights that the law gave
them then, and a refit can change all of those by one multiple (revision.py). Rows are grouped by
the fit and never by the reading, or the weights would follow the errors.

A law that also has inputs is no function of the level, so its rows are grouped by its own value.
"""

import math

from online_rwls.kernels.linalg import packed_factor
from online_rwls.kernels.linalg.triangle import MAX_WIDTH, regress_padded, width
from online_rwls.kernels.policies.extremes import HUGE, LARGEST_VALUE, LEAST_VALUE, NEGLIGIBLE
from online_rwls.kernels.runtime import lanes, records
from online_rwls.kernels.runtime.jit import compact, inlined
from online_rwls.kernels.runtime.lanes import LANES, load, multiply_add, spread, store
from online_rwls.kernels.runtime.memory import Pointer, at, clear, copy, scratch
from online_rwls.kernels.runtime.records import COUNT, FINITE, FLAG, NON_NEGATIVE, SHARE
from online_rwls.kernels.runtime.rough import rough_log
from online_rwls.kernels.tracking import layout
from online_rwls.kernels.tracking.layout import block, settings_of, step_of
from online_rwls.kernels.weights import sensors
from online_rwls.kernels.weights.variance_law import BUILT_IN, PARAMS_AT, as_law

MOST_GROUPS, MOST_RECENT = 10, 256
_PLACES = lanes.padded(MOST_GROUPS)
_NOWHERE = HUGE  # the position of an empty group
_MOST_FACTOR_ROWS = 1280  # in a sensor's groups: a refit of a wide model must not take seconds
_STAYING, _MOST_STAYING = 12, 4  # the newest rows that are not grouped yet; at most one in so many
_LEAST_GAP = 0.05  # between the positions of two groups
# Levels count as alike below a third of the law's ratio, or a share of the typical level: a
# thirtieth for a formula, whose floor is unknown.
_BELOW_RATIO, _LEAST_FLOOR, _BELOW_TYPICAL = 3.0, 1e-4, 30.0
_FAINT_SHARE, _FAINT_ROWS = 1e-3, 1e-2  # a group with less than both has faded away
REVISION = records.fields(
    faded=SHARE,  # what forgetting has since left of the kept weights; 0 if it has taken nothing
    leverage=NON_NEGATIVE,  # of the rows since the last refit
    signs=FINITE,  # the sum of their errors' signs
    rows=COUNT,  # that did not repeat the reading before them
)
# A recent row is these, then its features, then its sensor's number if the model has sensors.
RECENT = {
    "target": FINITE,
    "precision": NON_NEGATIVE,
    "share": NON_NEGATIVE,
    "repeat": FLAG,
    "value": NON_NEGATIVE,  # of the law, as its weight has it
}
TARGET, PRECISION, SHARE_OF_ROW, REPEAT, VALUE, _FEATURES = range(len(RECENT) + 1)
# A group is this record, then a packed factor. A refit makes such a record for each recent row too.
# The first few fields serve only within a refit.
GROUP = records.unpadded_fields(
    "rss",  # at the present fit
    "raw_leverage",  # the sum of its rows' leverages, at the weights that they are stored with
    "leverage",  # the same at the weights that they have in the estimate
    "law",  # at its level
    "variance",  # what the law gives its rows: their stored weights are divided by it
    count=NON_NEGATIVE,
    telling=NON_NEGATIVE,  # the count without repeated readings
    inverse_sum=NON_NEGATIVE,  # Σ share/law; 0 for the rows of a format-1 file
    weight_sum=NON_NEGATIVE,
    level=FINITE,  # the root mean square of the fitted means, with their sign
)
FACTOR_AT = len(GROUP)
as_group, _as_revision = records.record_view(GROUP), records.record_view(REVISION)


@inlined
def revision_of(state: Pointer) -> records.Record:
    return _as_revision(block(state, settings_of(state).revision_at))


@inlined
def recent_count(state: Pointer) -> int:
    return int(layout.as_listing(block(state, settings_of(state).recent_at)).count)


@inlined
def recent_row(state: Pointer, index: int) -> Pointer:
    return layout.item(block(state, settings_of(state).recent_at), index)


@inlined
def most_groups(state: Pointer) -> int:
    settings = settings_of(state)
    return MOST_GROUPS * (int(sensors.sensors_of(state).count) if settings.sensors_at else 1)


@inlined
def group_count(state: Pointer) -> int:
    """A young state's block of groups is empty: the recent rows start in the same place."""
    settings = settings_of(state)
    return 0 if settings.groups_at == settings.recent_at else most_groups(state)


@inlined
def _groups_of(state: Pointer, sensor: int) -> Pointer:
    settings = settings_of(state)
    if settings.sensors_at:
        return at(sensors.sensor_block(state, sensor), sensors.SENSOR_DATA_AT)
    return block(state, settings.groups_at)


@inlined
def _nth(groups: Pointer, p: int, index: int) -> Pointer:
    return at(groups, index * (FACTOR_AT + packed_factor.packed_size(p)))


@compact
def group_at(state: Pointer, index: int) -> Pointer:
    """The groups are numbered through all the sensors."""
    settings = settings_of(state)
    return _nth(_groups_of(state, index // MOST_GROUPS), settings.p, index % MOST_GROUPS)


@inlined
def sensor_index(state: Pointer, recent: Pointer) -> int:
    settings = settings_of(state)
    if not settings.sensors_at:
        return 0
    return sensors.find_sensor(state, recent[_FEATURES + settings.p - settings.intercept])


@inlined
def _copy_short(target: Pointer, source: Pointer, count: int) -> None:
    """`copy` without the set-up of a vectorised loop, which would cost more than a short row."""
    for k in range(0, count - 1, 2):
        target[k], target[k + 1] = source[k], source[k + 1]
    if count:
        target[count - 1] = source[count - 1]


@inlined
def read_recent(state: Pointer, recent: Pointer, x: Pointer) -> None:
    """Write a recent row's design, padded."""
    settings = settings_of(state)
    store(x, width(settings.p) - LANES, spread(0.0))
    x[0] = 1.0
    _copy_short(at(x, settings.intercept), at(recent, _FEATURES), settings.p - settings.intercept)


@inlined
def keep_recent(state: Pointer, row: Pointer, value: float, is_repeat: bool) -> bool:
    """Keep a row that has been learned. Return whether there is no room for another."""
    settings, step, revision = settings_of(state), step_of(row), revision_of(state)
    listing, faded = layout.as_listing(block(state, settings.recent_at)), 1.0
    if settings.fades:
        revision.faded = (revision.faded or 1.0) * step.kept
        if revision.faded < NEGLIGIBLE:
            apply_fading(state)
        faded = revision.faded or 1.0
    if step.share > 0.0:
        new, features = recent_row(state, int(listing.count)), settings.p - settings.intercept
        new[TARGET], new[PRECISION], new[REPEAT] = step.target, step.precision, is_repeat
        new[SHARE_OF_ROW], new[VALUE] = step.share / faded if settings.fades else step.share, value
        _copy_short(at(new, _FEATURES), at(row, layout.X_AT + settings.intercept), features)
        if settings.sensors_at:
            new[_FEATURES + features] = step.sensor
        listing.count += 1.0
    return listing.count >= listing.room


@compact
def rescale_group(group: Pointer, p: int, multiplier: float) -> None:
    """Multiply the weights of its rows."""
    as_group(group).inverse_sum *= multiplier
    as_group(group).weight_sum *= multiplier
    packed_factor.rescale_packed(at(group, FACTOR_AT), p, multiplier)


@compact
def apply_fading(state: Pointer) -> None:
    faded, p = revision_of(state).faded, settings_of(state).p
    revision_of(state).faded = 0.0
    for index in range(recent_count(state) if faded else 0):
        recent_row(state, index)[SHARE_OF_ROW] *= faded
    for index in range(group_count(state) if faded else 0):
        group = group_at(state, index)
        as_group(group).count *= faded
        as_group(group).telling *= faded
        rescale_group(group, p, faded)
        if as_group(group).count < NEGLIGIBLE * NEGLIGIBLE:
            clear(group, FACTOR_AT + packed_factor.packed_size(p))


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
def _survey(state: Pointer, groups: Pointer, positions: Pointer) -> tuple[float, int, int]:
    """Note each group's position. Return the least gap, and the pair that has it.

    A free place is a gap of 0 to itself, and a group that has faded away is close to any other.
    """
    p, total, least, pair = settings_of(state).p, 0.0, math.inf, (0, 0)
    n = max(min(_MOST_FACTOR_ROWS // max(p, 1), MOST_GROUPS), 2)
    for i in range(n):
        group = as_group(_nth(groups, p, i))
        total += group.count
        if group.count and settings_of(state).law_inputs and group.inverse_sum:
            group.level = math.sqrt(group.count / group.inverse_sum)
        positions[i] = _position(state, group.level, _floor(state)) if group.count else _NOWHERE
        if not group.count:
            least, pair = 0.0, (i, i)
    faint = min(_FAINT_SHARE * total, _FAINT_ROWS)
    for i in range(n if least else 0):
        presence = min(as_group(_nth(groups, p, i)).count / faint, 1.0)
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
    surveyed, groups, gap, first, second = -1, state, 0.0, 0, 0
    for index in range(leaving):
        recent = recent_row(state, index)
        sensor = sensor_index(state, recent)
        if sensor != surveyed:
            surveyed, groups = sensor, _groups_of(state, sensor)
            gap, first, second = _survey(state, groups, positions)
        total = spread(0.0)
        for k in range(0, p - intercept, LANES):  # a newer row follows, so this may overrun
            total = multiply_add(load(recent, _FEATURES + k), load(slopes, k), total)
        level = offset + lanes.sum_of(total)
        if settings.law_inputs or not abs(level) < LARGEST_VALUE:
            level = math.sqrt(recent[VALUE])
        nearest, distance = _nearest(positions, _position(state, level, floor))
        if distance > max(gap, _LEAST_GAP):
            nearest, surveyed = first, -1
            if first != second:
                _merge(_nth(groups, p, first), p, _nth(groups, p, second))
                for earlier in range(index):
                    if chosen[earlier] == sensor * MOST_GROUPS + first:
                        chosen[earlier] = sensor * MOST_GROUPS + second
            as_group(_nth(groups, p, first)).level = level
        group, share = as_group(_nth(groups, p, nearest)), recent[SHARE_OF_ROW]
        chosen[index] = sensor * MOST_GROUPS + nearest
        group.count += share
        group.telling += share * (1.0 - recent[REPEAT])
        inverse = share / recent[VALUE]
        group.inverse_sum += inverse
        group.weight_sum += inverse * recent[PRECISION]


@compact
def group_oldest(state: Pointer) -> None:
    """Move the older recent rows into groups. The newest stay, as the fit may yet move there."""
    apply_fading(state)
    settings = settings_of(state)
    listing = layout.as_listing(block(state, settings_of(state).recent_at))
    p, intercept, count = settings.p, settings.intercept, recent_count(state)
    chosen, mates, panel = scratch(MOST_RECENT), scratch(MOST_RECENT), scratch(packed_factor.PANEL)
    leaving, stride = count - min(_STAYING, count // _MOST_STAYING), packed_factor.panel_height(p)
    _assign(state, leaving, chosen)
    for first in range(leaving):
        number, found = chosen[first], 0
        for index in range(first, leaving if number >= 0.0 else 0):
            mates[found] = index
            found += chosen[index] == number
        for mate in range(found):
            recent, column = recent_row(state, int(mates[mate])), at(panel, mate & (stride - 1))
            root = math.sqrt(recent[SHARE_OF_ROW] / recent[VALUE] * recent[PRECISION])
            chosen[int(mates[mate])], column[0] = -1.0, root
            for k in range(intercept, p):
                column[k * stride] = root * recent[_FEATURES - intercept + k]
            column[p * stride] = root * recent[TARGET]
            if mate & (stride - 1) == stride - 1 or mate == found - 1:
                factor = at(group_at(state, int(number)), FACTOR_AT)
                packed_factor.add_panel(factor, p, panel, (mate & (stride - 1)) + 1)
    size = int(listing.item_size)
    copy(recent_row(state, 0), recent_row(state, leaving), (count - leaving) * size)
    clear(recent_row(state, count - leaving), leaving * size)
    listing.count = count - leaving
