"""AdaptiveRWLS: what a reading teaches the blends, the filters and the noise law."""

import math
from collections.abc import Callable

import numpy as np

from online_rwls.kernels.age import backtesting, snapshots
from online_rwls.kernels.age.lag_bands import FRESH, band_of, count_backtest
from online_rwls.kernels.drift import filter_bank, stacking, trend
from online_rwls.kernels.drift.adaptive_forecast import blended_coefficients, forecast
from online_rwls.kernels.drift.aged_forecast import mean_at_lag, variance_at_lag
from online_rwls.kernels.drift.blend import as_blend, blend_at, score
from online_rwls.kernels.drift.filter_bank import MEANS_AT, bank_of, blends_of, fit_of, stack_of
from online_rwls.kernels.drift.kalman import FILTERS, fit_size, means_at
from online_rwls.kernels.online.driver import Stage, compiled_for, no_stage, void_if_missing
from online_rwls.kernels.online.model_kernels import entry_points, predictor
from online_rwls.kernels.policies.extremes import LARGEST_FACTOR, LEAST_FACTOR
from online_rwls.kernels.runtime.jit import compact, helper, inlined
from online_rwls.kernels.runtime.memory import Pointer, at, copy, scratch
from online_rwls.kernels.tracking.elapsed import as_elapsed
from online_rwls.kernels.tracking.error_scale import as_noise
from online_rwls.kernels.tracking.layout import NOISE_AT, block, progress_of, settings_of, step_of
from online_rwls.kernels.tracking.robust_rule import outlier_size, trust_in
from online_rwls.kernels.tracking.row_error import observe_error, widen
from online_rwls.kernels.weights.row_law import follow_law
from online_rwls.kernels.weights.variance_law import as_law, believed

OWN_BLOCKS = filter_bank.BLOCKS

# A long stream backtests only a sample: a cycle in so many readings (primes), from so many on.
_GROWN, _OLD = 29.0, 59.0
_GROWN_FROM, _OLD_FROM = 4096.0, 16384.0
_ENOUGH_IN_ORDER = 32.0  # rows; a shuffled table of any size has fewer


@inlined
def _is_fresh(state: Pointer, row: Pointer) -> bool:
    """Late readings count as fresh where there are hardly any others, as in a shuffled table."""
    step = step_of(row)
    if step.late:
        return as_elapsed(backtesting.elapsed_of(state)).dated < _ENOUGH_IN_ORDER
    return step.lag <= FRESH


@compact
def _age_forecast(state: Pointer, row: Pointer) -> None:
    step = step_of(row)
    step.mean = mean_at_lag(state, row, step.lag)
    if 0.0 < step.std < np.inf:
        step.added = variance_at_lag(state, row, step.lag)
        widen(row, step.added)


@inlined
def weigh_gap(state: Pointer, row: Pointer) -> None:
    """The drift over a gap is neither noise nor an outlier."""
    step = step_of(row)
    if not _is_fresh(state, row):
        _age_forecast(state, row)
    if settings_of(state).robust and progress_of(state).screened:
        step.share *= trust_in(outlier_size(state, row))


@helper
def _score_old(
    state: Pointer, row: Pointer, fit: Pointer, means: Pointer, age: tuple[float, float, float]
) -> float:
    """Teach the band of an old fit's lag, and return its blend's error.

    `age` is the lag, the depth, and the mean age that the fit's readings had.
    """
    (lag, depth, mean_age), step, carried = age, step_of(row), scratch(FILTERS)
    blend = blend_at(blends_of(state), band_of(lag))
    head, reading = as_blend(blend), backtesting.schedule_of(state).readings
    worth, emphasis = count_backtest(head, reading, lag, depth), filter_bank.emphasis_of(state, row)
    head.taught_at = backtesting.position_of(state)
    then, lever = stacking.stacked(stack_of(state), means), lag / mean_age
    # The filters' own view of a fresh row shows the drift with less noise than its reading does.
    now = step.target if step.lag > FRESH else stacking.stacked(stack_of(state), at(row, MEANS_AT))
    trend.note_trend(head, worth[1], now - then, lever * (then - means[0]))
    trend.carry(means, bank_of(state).trend * (then - means[0]), lever, carried)
    return score(blend, fit, carried, step.target, emphasis, depth, worth)


@inlined
def _score_own(state: Pointer, row: Pointer) -> None:
    """Learn from the filters' present forecasts, fresh or after a gap."""
    step, means, fresh = step_of(row), at(row, MEANS_AT), blends_of(state)
    if not _is_fresh(state, row):
        age = step.lag, 1.0, filter_bank.mean_age_of(state)
        _score_old(state, row, fit_of(state), means, age)
        backtesting.judge_gap(state, row)
        bank_of(state).trend = trend.share_borne_out(blends_of(state))
    else:
        reading = backtesting.schedule_of(state).readings
        worth = count_backtest(as_blend(fresh), reading, 1.0, 1.0)
        emphasis = filter_bank.emphasis_of(state, row)
        score(fresh, fit_of(state), means, step.target, emphasis, 1.0, worth)
    if backtesting.is_past_its_start(state):
        stacking.stack_errors(stack_of(state), means, step.target, step.share / step.std)


@inlined
def _end_turn(state: Pointer, size: int) -> None:
    kept, readings = backtesting.snapshots_of(state), backtesting.schedule_of(state).readings
    period = _OLD if readings >= _OLD_FROM else _GROWN
    if snapshots.end_turn(kept, period - snapshots.CYCLE if readings >= _GROWN_FROM else 0.0):
        copy(snapshots.newest_fit(kept), fit_of(state), size)
        position, mean_age = backtesting.position_of(state), filter_bank.mean_age_of(state)
        snapshots.keep_newest(kept, size, position, mean_age)
        bank_of(state).trend = trend.share_borne_out(blends_of(state))


def learner(
    features_then: Callable[[Pointer, Pointer, Pointer], Pointer], size_of: Callable[[int], int]
) -> Stage:
    """Build the `learn` stage, which also backtests the filters.

    `features_then(state, row, fit)` gives a row's features as a snapshot's fit would have had
    them, and `size_of(features)` the size of a fit.
    """

    @compiled_for(features_then, inlined)
    def score_snapshot(state: Pointer, row: Pointer, features: int) -> None:
        snapshot, lag, depth = backtesting.snapshot_to_judge(state, size_of(features))
        if lag:
            fit, means = at(snapshot, snapshots.FIT_AT), scratch(FILTERS)
            means_at(fit, features, features_then(state, row, fit), means)
            age = lag, depth, snapshots.as_stamp(snapshot).mean_age
            backtesting.judge(state, row, lag, depth, _score_old(state, row, fit, means, age))

    @compiled_for(features_then, helper)
    def learn_drift(state: Pointer, row: Pointer) -> None:
        settings, step = settings_of(state), step_of(row)
        law, kept = block(state, settings.law_at), backtesting.snapshots_of(state)
        step.weight = step.precision * step.share
        if as_law(law).ready:
            step.weight /= believed(law, step.law)
        has_turn = step.precision > 0.0 and snapshots.count_reading(kept, step.late, settings.p)
        is_test = not step.late or _is_fresh(state, row)  # hindsight is no test of a forecast
        if LEAST_FACTOR**2 < step.weight < LARGEST_FACTOR**2:
            if step.spread < np.inf and is_test:
                _score_own(state, row)
                if has_turn:
                    score_snapshot(state, row, filter_bank.feature_count(state))
            filter_bank.update_filters(state, row)
        if is_test:
            size, informative = observe_error(state, row, NOISE_AT)
            follow_law(state, row, size, informative, as_noise(at(state, NOISE_AT)).slow)
        if has_turn:
            _end_turn(state, size_of(filter_bank.feature_count(state)))

    return learn_drift


def next_mean(forecast: Stage) -> Stage:
    """Build the function that gives the mean of the next row, at its age."""

    @compiled_for(forecast, inlined)
    def mean(state: Pointer, row: Pointer) -> float:
        step = step_of(row)
        step.precision, step.time = 1.0, np.nan
        forecast(state, row)
        void_if_missing(state, row)
        lag = backtesting.lag_for(state, row, 0.0)
        is_aged = lag > 1.0 and not math.isnan(step.mean)
        return mean_at_lag(state, row, lag) if is_aged else step.mean

    return mean


@inlined
def _own_features(state: Pointer, row: Pointer, fit: Pointer) -> Pointer:
    return filter_bank.features_of(state, row)[1]


learn_one, forecast_one, run = entry_points(
    forecast,
    learner(_own_features, fit_size),
    blended_coefficients,
    (mean_at_lag, variance_at_lag),
    weigh=weigh_gap,
    backtest=no_stage,
)
predict_one = predictor(next_mean(forecast))
