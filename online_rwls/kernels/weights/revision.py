"""Revising the weights of past rows under a variance law.

This is relative weighting (relative_update.py) with groups of rows in the place of sensors. A refit
alternates the law that is best for the parameters with the parameters that are best for the law,
and builds the estimate afresh from the recent rows and the groups (groups.py). Between refits a row
is learned at the weight that the law gives its forecast.

With forgetting, or a formula that has inputs, the groups cannot show the law: they hold too few
rows, or are not ordered by those inputs. It is then fitted to the first rows, and goes on learning
from each forecast's error (scoring.py).
"""

import math

from online_rwls.kernels.linalg.packed_factor import packed_row, packed_rss
from online_rwls.kernels.linalg.rank import rotate
from online_rwls.kernels.linalg.triangle import MAX_WIDTH, as_factor, pivots_of
from online_rwls.kernels.policies import extremes
from online_rwls.kernels.runtime.jit import Matrix, compact, inlined, kernel
from online_rwls.kernels.runtime.memory import Pointer, at, scratch, start_of
from online_rwls.kernels.tracking import estimate, layout
from online_rwls.kernels.tracking.error_scale import LASTING_STREAK, as_noise, rescale_noise
from online_rwls.kernels.tracking.layout import block, progress_of, settings_of, step_of
from online_rwls.kernels.weights import cells, groups, pooling, sensors
from online_rwls.kernels.weights.groups import as_group
from online_rwls.kernels.weights.law_fit import fit_law
from online_rwls.kernels.weights.refit_timing import ASK_EACH_ROW, refit_pays
from online_rwls.kernels.weights.variance_law import WORK, as_law, believed, start_law

# The change in the log of a typical weight at which a refit stops, and its most rounds.
_SCHEDULED_TOLERANCE, _SCHEDULED_ROUNDS, _EXACT = 0.25, 5, (1e-11, 200)
_MOST_PASSES = 20  # each gains a digit or more, unless the fit is exact and only rounding changes
_WIDE = 300  # columns, from which one round takes a noticeable time
# The degrees of freedom that a law is fitted to: more than one. A law from a format-1 file was
# learned from rows that were not kept, so it waits for as many new ones, up to a limit.
_LEAST_DOF, _ROWS_TO_RELEARN = 1.5, 256.0
_COMMANDING = 1e3  # times the typical weight
_FAINT_ROWS = 1e-3  # a cell that has faded to less cannot hold the peak
_LEAST_TYPICAL = 1e-3  # of the peak, so that a run of zeros does not set a new law's unit
_MOST_LEVERAGE = 0.999  # of a cell's rows: it keeps a trace of a degree of freedom to divide by
_REPEAT_EMPHASIS = 1e-6  # repeated readings set the law's scale only if there are no others
# A group overrules the law if it has these degrees of freedom, and dof·log²(ratio) passes a
# bound: about 2.5 standard errors. A ratio beyond the last means an exact fit or a fault.
_PLAIN_DOF, _BEYOND_CHANCE, _LARGEST_EXCESS = 8.0, 12.0, 1e20


@inlined
def learns_by_row(state: Pointer) -> bool:
    settings = settings_of(state)
    is_settled = as_law(block(state, settings.law_at)).settled != 0.0
    return is_settled and (settings.fades != 0 or settings.law_inputs != 0)


@inlined
def _refits_law(state: Pointer) -> bool:
    return settings_of(state).law_learned != 0 and not learns_by_row(state)


@inlined
def after_learning(state: Pointer, row: Pointer, value: float, is_urgent: bool) -> None:
    """Keep a row that has been learned at this value of the law, and refit if it is time."""
    step, revision = step_of(row), groups.revision_of(state)
    noise = as_noise(block(state, step.noise_at))
    is_full = groups.keep_recent(state, row, value, noise.repeats > 0.0)
    if step.share > 0.0 and not noise.repeats:
        revision.rows += 1.0
        revision.signs += math.copysign(1.0, step.target - step.mean)
        if step.spread < math.inf:
            revision.leverage += max(1.0 - layout.noise_share(row), 0.0)
    if is_full or revision.rows < ASK_EACH_ROW or is_urgent or settings_of(state).refit_every:
        is_changing = noise.streak >= LASTING_STREAK
        _refit_if_due(state, is_full, is_urgent or is_changing, noise.repeats > 0.0)


@compact
def _refit_if_due(state: Pointer, is_full: bool, is_urgent: bool, is_repeat: bool) -> None:
    settings, progress = settings_of(state), progress_of(state)
    law, head = as_law(block(state, settings.law_at)), as_factor(at(state, layout.ESTIMATE_AT))
    is_due = refit_pays(state, is_urgent) and (is_full or not is_repeat)
    if settings.refit_every:
        is_due = progress.since_refit >= settings.refit_every
    has_enough = groups.revision_of(state).rows >= groups.recent_count(state) - 1.0
    settles = is_full and not law.settled and has_enough
    is_first = not (progress.refits or is_repeat)
    has_residuals = progress.seen >= head.rank + 2.0 or settings.sensors_at != 0
    if (is_due or settles or is_first) and has_residuals:
        _refit(state, _SCHEDULED_TOLERANCE, _SCHEDULED_ROUNDS if settings.p < _WIDE else 1)
    if is_full:
        pooling.group_oldest(state)
        law.settled = law.settled or (settles and law.ready)


@kernel
def refit_fully(states: Matrix) -> None:
    """Refit each model to convergence."""
    for slot in range(states.shape[0]):
        state = at(start_of(states), slot * states.shape[1])
        head = as_factor(at(state, layout.ESTIMATE_AT))
        # The rounds of a refit end when the law stops moving, so at once if it is not refitted.
        passes = 1 if _refits_law(state) else _MOST_PASSES
        for _ in range(passes if progress_of(state).seen else 0):
            before = head.rss
            _refit(state, *_EXACT)
            if abs(head.rss - before) <= _EXACT[0] * before:
                break


@compact
def _refit(state: Pointer, tolerance: float, rounds: int) -> None:
    settings, progress, work = settings_of(state), progress_of(state), scratch(cells.CELLS_WORK)
    law, factor = block(state, settings.law_at), at(state, layout.ESTIMATE_AT)
    groups.apply_fading(state)
    estimate.whiten(settings, factor)
    learns, is_restarted = _refits_law(state), False
    least_telling = max(min(as_law(law).inherited, _ROWS_TO_RELEARN), _LEAST_DOF)
    for turn in range(rounds):
        cells.measure(state, work)
        telling = _take_stock(state, work)
        if turn == 0 and rounds > 1 and _cap_weights(state, work):
            _rebuild(state, work)
            is_restarted = True
            continue
        if learns and as_law(law).ready and telling >= least_telling and not is_restarted:
            fit_law(state, work, 2.0 * tolerance)
        change = _set_variances(state, work)
        if settings.sensors_at:
            change = max(change, _set_sensor_variances(state, work))
        _rebuild(state, work)
        if change <= tolerance and not is_restarted and (turn or progress.refits):
            break
        is_restarted = False
    estimate.unwhiten(settings, factor)
    for index in range(groups.group_count(state)):  # so that the next rows join them on equal terms
        memory = groups.group_at(state, index)
        group = as_group(memory)
        if group.count:
            groups.rescale_group(memory, settings.p, 1.0 / group.variance)
        group.rss = group.raw_leverage = group.leverage = group.law = group.variance = 0.0
    head, revision = as_factor(factor), groups.revision_of(state)
    scale = head.rss / max(head.count - head.rank, 1.0)
    is_in_range = extremes.LEAST_SQUARE < scale < extremes.LARGEST_SQUARE
    progress.weight_unit = 1.0 / scale if is_in_range and not settings.sensors_at else 0.0
    progress.refits += 1.0
    progress.since_refit = revision.leverage = revision.signs = 0.0


@compact
def _take_stock(state: Pointer, work: Pointer) -> float:
    """Start the law if it can be, and give each cell the law's value, and its leverage.

    Return the degrees of freedom that show the noise.
    """
    settings, rows, unused = settings_of(state), groups.recent_count(state), scratch(WORK)
    memory = block(state, settings.law_at)
    law, total, count, peak = as_law(memory), 0.0, 0.0, 0.0
    for index in range(rows if settings.law_inputs else cells.cell_count(state)):
        cell = as_group(cells.cell_at(state, work, index))
        total, count = total + cell.telling * abs(cell.level), count + cell.telling
        peak = cell.level if cell.count > _FAINT_ROWS and abs(cell.level) > abs(peak) else peak
    starts = not law.ready and abs(peak) > extremes.LEAST_VALUE and count > 0.0
    if starts:
        law.typical = max(total / count, _LEAST_TYPICAL * abs(peak))
        start_law(settings, memory, math.copysign(law.typical, peak), 1.0)
    if total > 0.0 and not learns_by_row(state):
        law.typical, law.peak = total / count, abs(peak)
    telling = 0.0
    for index in range(cells.cell_count(state)):
        pointer = cells.cell_at(state, work, index)
        cell, weighed_by = as_group(pointer), 1.0
        if not cell.count:
            continue
        if index < rows or not settings.law_inputs:
            cell.law = cells.law_at_cell(state, pointer, index, unused)
        else:
            cell.law = cell.count / (cell.inverse_sum or cell.count)
        if not cell.inverse_sum:
            cell.inverse_sum = cell.count / believed(memory, cell.law)
        if starts:  # so far the rows have been learned as if it were constant
            cell.law = 1.0
        elif index < rows or not settings.law_inputs:
            weighed_by = believed(memory, cell.law) * cell.inverse_sum / cell.count
        leverage = cell.raw_leverage / (weighed_by * cells.sensor_variance(state, index))
        most = _MOST_LEVERAGE * cell.count
        cell.leverage = leverage if leverage < most else most
        telling += cells.telling_dof(cell)
    return telling


@compact
def _cap_weights(state: Pointer, work: Pointer) -> bool:
    """If any cell commands the fit, give none more than the typical weight. Return whether so.

    A mean near zero earns a weight that holds the mean there, even if only a dead sensor's readings
    say so. Starting again from even weights, it comes back only if the other rows agree.
    """
    least, law = 1.0, block(state, settings_of(state).law_at)
    for index in range(0 if settings_of(state).law_inputs else cells.cell_count(state)):
        cell = as_group(cells.cell_at(state, work, index))
        least = min(least, believed(law, cell.law)) if cell.count else least
    for index in range(cells.cell_count(state) if least * _COMMANDING < 1.0 else 0):
        cell = as_group(cells.cell_at(state, work, index))
        cell.variance = max(believed(law, cell.law), 1.0) * cell.inverse_sum / cell.count
    return least * _COMMANDING < 1.0


@compact
def _set_variances(state: Pointer, work: Pointer) -> float:
    """Scale the law to a geometric mean of 1, and set the variance that it gives each cell.

    Return how far that moved the log of a typical weight, apart from the scale.
    """
    settings, rows, unused = settings_of(state), groups.recent_count(state), scratch(WORK)
    memory = block(state, settings.law_at)
    law, count, logs, shifts, squares = as_law(memory), 0.0, 0.0, 0.0, 0.0
    recent = growth = 0.0  # sums for how far the law's root has moved at the latest rows
    rss = dof = 0.0  # and for the variance where the law is 1
    for index in range(cells.cell_count(state)):
        pointer = cells.cell_at(state, work, index)
        cell = as_group(pointer)
        if not cell.count:
            continue
        before, emphasis = cell.law, cell.telling + _REPEAT_EMPHASIS * cell.count
        if index < rows or not settings.law_inputs:
            cell.law = cells.law_at_cell(state, pointer, index, unused)
        shift = math.log(cell.law / before)
        count, logs = count + emphasis, logs + emphasis * math.log(cell.law)
        shifts, squares = shifts + emphasis * shift, squares + emphasis * shift * shift
        if index < rows or not rows:
            recent, growth = recent + emphasis, growth + emphasis * math.sqrt(cell.law / before)
        sensor_variance = cells.sensor_variance(state, index)
        rss += cell.rss * cell.count / (cell.law * cell.inverse_sum * sensor_variance)
        dof += cell.count - cell.leverage
    if not (law.ready and count):
        scale = 1.0
    else:
        scale = math.exp(-logs / count)
        law.multiplier = min(max(law.multiplier * scale, extremes.TINY), extremes.HUGE)
        law.flat = 1.0
        law.sigma = max(law.sigma / math.sqrt(scale), extremes.TINY_ROOT)
        _rescale_errors(state, recent / (growth * math.sqrt(scale)))
    for index in range(cells.cell_count(state)):
        cell = as_group(cells.cell_at(state, work, index))
        if not cell.count:
            continue
        if index < rows or not settings.law_inputs:
            cell.variance = believed(memory, cell.law * scale) * cell.inverse_sum / cell.count
        else:
            expected = rss / dof * cells.sensor_variance(state, index)
            cell.variance = scale * (1.0 if settings.law_known else _excess(cell, expected))
    if not count:
        return 0.0
    return math.sqrt(max(squares / count - (shifts / count) ** 2, 0.0))


@inlined
def _excess(cell: Pointer, expected: float) -> float:
    """A group's own variance over the law's, where the difference is beyond chance."""
    dof, ratio = cells.telling_dof(cell), cell.rss / (cell.count - cell.leverage) / expected
    can_tell = dof >= _PLAIN_DOF and 1.0 / _LARGEST_EXCESS < ratio < _LARGEST_EXCESS
    return ratio if can_tell and dof * math.log(ratio) ** 2 > _BEYOND_CHANCE else 1.0


@compact
def _rescale_errors(state: Pointer, multiplier: float) -> None:
    """The noise records are in units of the law, and must follow it."""
    if not extremes.LEAST_FACTOR < multiplier < extremes.LARGEST_FACTOR:
        return
    rescale_noise(at(state, layout.NOISE_AT), multiplier)
    count = int(sensors.sensors_of(state).count) if settings_of(state).sensors_at else 0
    for index in range(count):
        rescale_noise(at(sensors.sensor_block(state, index), sensors.SENSOR_NOISE_AT), multiplier)


@compact
def _set_sensor_variances(state: Pointer, work: Pointer) -> float:
    """Return the largest relative change."""
    for index in range(cells.cell_count(state)):
        cell = as_group(cells.cell_at(state, work, index))
        if cell.count:
            sensor = sensors.as_sensor(sensors.sensor_block(state, cells.owner_of(state, index)))
            rounding = extremes.NEGLIGIBLE * cell.weight_sum * cell.level**2  # no fit is closer
            sensor.rss += max(cell.rss, rounding) / cell.variance
            sensor.count += cell.count
            sensor.dof += cell.count - cell.leverage
    change = worst = 0.0
    for index in range(int(sensors.sensors_of(state).count)):
        own = sensors.sensor_block(state, index)
        sensor = sensors.as_sensor(own)
        change = max(change, sensors.set_variance(state, own, sensor.rss, sensor.count, sensor.dof))
        worst, sensor.rss, sensor.count, sensor.dof = max(worst, sensor.variance), 0.0, 0.0, 0.0
    progress_of(state).worst_variance = worst
    return change


@compact
def _rebuild(state: Pointer, work: Pointer) -> None:
    settings, factor, x = settings_of(state), at(state, layout.ESTIMATE_AT), scratch(MAX_WIDTH)
    p, rows = settings.p, groups.recent_count(state)
    total_weight = pivots_of(factor)[0]
    estimate.empty_estimate(settings, factor)
    for index in range(cells.cell_count(state)):
        memory = cells.cell_at(state, work, index)
        cell = as_group(memory)
        if not cell.count:
            continue
        weight = 1.0 / (cell.variance * cells.sensor_variance(state, index))
        if index < rows:
            groups.read_recent(state, groups.recent_row(state, index), x)
            x[p] = groups.recent_row(state, index)[groups.TARGET]
            groups.recent_row(state, index)[groups.VALUE] = cell.variance
            rotate(factor, p, x, pivots_of(factor), weight * cell.weight_sum)
            continue
        as_factor(factor).rss += weight * packed_rss(at(memory, groups.FACTOR_AT), p)
        for i in range(p):
            pivot = packed_row(at(memory, groups.FACTOR_AT), p, i, x)
            rotate(factor, p, x, pivots_of(factor), weight * pivot)
    estimate.penalise(settings, factor, 1.0)
    if settings.fades and p and total_weight:
        estimate.rescale_floors(factor, p, pivots_of(factor)[0] / total_weight)
