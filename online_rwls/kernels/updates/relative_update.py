"""Relative weighting for a linear mean (Bell, Burke and Schumitzky).

Each sensor keeps its own estimate, which is a sufficient statistic for its rows. A refit alternates
the variances that are best for the parameters with the parameters that are best for the variances.
That is the paper's iteration: for a linear mean its subproblem bounds the objective from above, so
the full step always descends and the line search has nothing to do.
"""

from online_rwls.kernels.linalg.factor import project
from online_rwls.kernels.linalg.triangle import (
    MAX_WIDTH,
    as_factor,
    regress_padded,
    rss_at,
    squared_norm,
)
from online_rwls.kernels.online.model_kernels import entry_points
from online_rwls.kernels.policies.extremes import NEGLIGIBLE
from online_rwls.kernels.runtime.jit import Matrix, compact, inlined, kernel
from online_rwls.kernels.runtime.memory import Pointer, at, clear, scratch, start_of
from online_rwls.kernels.tracking import layout
from online_rwls.kernels.tracking.estimate import add_estimate, age, estimate_size, learn, penalise
from online_rwls.kernels.tracking.layout import progress_of, settings_of, step_of
from online_rwls.kernels.updates.wls_update import learn_row, project_row
from online_rwls.kernels.updates.wls_update import predict_one as predict_linear
from online_rwls.kernels.weights import sensors

# The change in a variance at which a refit stops, and its most rounds. A scheduled one stops once
# the variances are far more precise than the data can make them.
_SCHEDULED, _EXACT = (1e-3, 20), (1e-13, 500)
_NEAR_ROUNDING = 1e-9  # a change this small that no longer falls is rounding
# A refit is due when the rows have grown by a share, but no later than a few times its own cost.
_GROWTH, _MOST_COSTS, _OVERHEAD_IN_ROWS = 0.125, 8.0, 64.0
_HALF_LIVES_BETWEEN = 0.25  # with forgetting it is also due this often, if it can be afforded


@compact
def forecast_by_sensor(state: Pointer, row: Pointer) -> int:
    return sensors.forecast_sensor(state, row, project_row(state, row))


@compact
def _learn(state: Pointer, row: Pointer) -> None:
    settings, step, z = settings_of(state), step_of(row), at(row, layout.Z_AT)
    own, x = sensors.admit(state, row), at(row, layout.X_AT)
    learn_row(state, row)

    # The sensor's own estimate takes the row without its variance, and fades at its own pace.
    weight, kept = step.weight, step.kept
    step.weight, step.kept = weight * step.unit, sensors.catch_up(state, own)
    estimate = at(own, sensors.SENSOR_DATA_AT)
    project(estimate, settings.p, x, z)
    learn(settings, estimate, x, z, step)
    step.weight, step.kept = weight, kept

    sensors.observe_sensor(state, row)
    if _refit_is_due(state, own):
        _refit(state, *_SCHEDULED)


@inlined
def _refit_is_due(state: Pointer, own: Pointer) -> bool:
    settings, progress = settings_of(state), progress_of(state)
    waited = progress.since_refit
    if settings.refit_every:
        return waited >= settings.refit_every
    # A refit costs about as much as sensors × p rows.
    cost = sensors.sensors_of(state).count * settings.p
    if waited >= min(_GROWTH * progress.seen, _MOST_COSTS * cost + _OVERHEAD_IN_ROWS):
        return True
    if not progress.refits or sensors.is_newcomer(state, own):
        return True
    faded = layout.clock_of(state).age - progress.refit_age
    return faded >= _HALF_LIVES_BETWEEN and waited >= 0.5 * cost


@compact
def _refit(state: Pointer, tolerance: float, rounds: int) -> None:
    settings, progress = settings_of(state), progress_of(state)
    p, count = settings.p, int(sensors.sensors_of(state).count)
    pooled = at(state, layout.ESTIMATE_AT)
    coefficients = scratch(MAX_WIDTH)
    for index in range(count):
        own = sensors.sensor_block(state, index)
        age(settings, at(own, sensors.SENSOR_DATA_AT), sensors.catch_up(state, own))
    last_change = 1.0
    for turn in range(rounds):
        regress_padded(pooled, p, p, coefficients)
        change = _update_variances(state, coefficients)
        clear(pooled, estimate_size(p, settings.fades != 0))
        for index in range(count):
            own = sensors.sensor_block(state, index)
            weight = 1.0 / sensors.as_sensor(own).variance
            add_estimate(settings, pooled, at(own, sensors.SENSOR_DATA_AT), weight)
        penalise(settings, pooled, 1.0)
        at_rounding = turn > 0 and last_change <= change < _NEAR_ROUNDING
        if (change <= tolerance and (turn > 0 or tolerance > _NEAR_ROUNDING)) or at_rounding:
            break
        last_change = change
    progress.refits += 1.0
    progress.since_refit, progress.refit_age = 0.0, layout.clock_of(state).age


@inlined
def _update_variances(state: Pointer, coefficients: Pointer) -> float:
    """Set each sensor's variance for these coefficients; return the largest relative change."""
    p = settings_of(state).p
    change = worst = 0.0
    for index in range(int(sensors.sensors_of(state).count)):
        own = sensors.sensor_block(state, index)
        factor = at(own, sensors.SENSOR_DATA_AT)
        head = as_factor(factor)
        # No fit is closer than rounding.
        rss = max(rss_at(factor, p, coefficients), NEGLIGIBLE * squared_norm(factor, p, p))
        dof = head.count - head.rank
        change = max(change, sensors.set_variance(state, own, rss, head.count, dof))
        worst = max(worst, sensors.as_sensor(own).variance)
    progress_of(state).worst_variance = worst
    return change


learn_one, forecast_one, run = entry_points(forecast_by_sensor, _learn)
predict_one = predict_linear


@kernel
def refit(states: Matrix) -> None:
    """Refit each model to convergence."""
    for slot in range(states.shape[0]):
        state = at(start_of(states), slot * states.shape[1])
        if sensors.sensors_of(state).count:
            _refit(state, *_EXACT)
