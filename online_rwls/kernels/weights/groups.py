"""The rows of a model with a variance law, kept so that their weights can be revised.

The latest rows are kept as they are. Older ones are gathered, by the level of their fitted mean,
into a few groups for each sensor. A group is a factor of its rows at the weights that the law gave
them then, and a refit can change all of those by one multiple (revision.py). pooling.py says which
rows go together.
"""

from online_rwls.kernels.linalg import packed_factor
from online_rwls.kernels.linalg.triangle import width
from online_rwls.kernels.policies.extremes import NEGLIGIBLE
from online_rwls.kernels.runtime import records
from online_rwls.kernels.runtime.jit import compact, inlined
from online_rwls.kernels.runtime.lanes import LANES, spread, store
from online_rwls.kernels.runtime.memory import Pointer, at, clear
from online_rwls.kernels.runtime.records import COUNT, FINITE, FLAG, NON_NEGATIVE, SHARE
from online_rwls.kernels.tracking import layout
from online_rwls.kernels.tracking.layout import block, settings_of, step_of
from online_rwls.kernels.weights import sensors

MOST_GROUPS, MOST_RECENT = 10, 256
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
TARGET, PRECISION, SHARE_OF_ROW, REPEAT, VALUE, FEATURES_AT = range(len(RECENT) + 1)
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
def groups_of(state: Pointer, sensor: int) -> Pointer:
    settings = settings_of(state)
    if settings.sensors_at:
        return at(sensors.sensor_block(state, sensor), sensors.SENSOR_DATA_AT)
    return block(state, settings.groups_at)


@inlined
def nth_group(groups: Pointer, p: int, index: int) -> Pointer:
    return at(groups, index * (FACTOR_AT + packed_factor.packed_size(p)))


@compact
def group_at(state: Pointer, index: int) -> Pointer:
    """The groups are numbered through all the sensors."""
    settings = settings_of(state)
    return nth_group(groups_of(state, index // MOST_GROUPS), settings.p, index % MOST_GROUPS)


@inlined
def sensor_index(state: Pointer, recent: Pointer) -> int:
    settings = settings_of(state)
    if not settings.sensors_at:
        return 0
    return sensors.find_sensor(state, recent[FEATURES_AT + settings.p - settings.intercept])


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
    _copy_short(at(x, settings.intercept), at(recent, FEATURES_AT), settings.p - settings.intercept)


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
        _copy_short(at(new, FEATURES_AT), at(row, layout.X_AT + settings.intercept), features)
        if settings.sensors_at:
            new[FEATURES_AT + features] = step.sensor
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
