"""FlexibleRWLS: the filters of an AdaptiveRWLS, with the value of the bends as one more feature.

So the filters learn how far the bends are to be believed, and follow the drift that is left. The
bends lie behind the filters' fit, and each snapshot takes them along: a backtest of an old fit
uses the bends of its time.
"""

import math

import numpy as np

from online_rwls.kernels.drift import adaptive_update
from online_rwls.kernels.drift.adaptive_forecast import blended_coefficients, forecast
from online_rwls.kernels.drift.adaptive_update import learner, next_mean, weigh_gap
from online_rwls.kernels.drift.aged_forecast import mean_at_lag, variance_at_lag
from online_rwls.kernels.drift.filter_bank import fit_of
from online_rwls.kernels.drift.kalman import fit_size
from online_rwls.kernels.flexible.bends import (
    MOST_FEATURES,
    MOST_TERMS,
    WITH_LAGS,
    WITHOUT_LAGS,
    as_bends,
    bends_size,
    input_of,
    line_at,
    squared_excess,
    terms_at,
    weighted,
)
from online_rwls.kernels.flexible.lags import MEANS_AT, as_past, lags_at, pass_inputs, rows_since
from online_rwls.kernels.flexible.thinning import as_sample, next_refit, offer
from online_rwls.kernels.online.driver import no_stage, squared_length
from online_rwls.kernels.online.model_kernels import entry_points, predictor
from online_rwls.kernels.policies.extremes import LARGEST_SQUARE
from online_rwls.kernels.runtime.jit import helper, inlined
from online_rwls.kernels.runtime.lanes import LANES
from online_rwls.kernels.runtime.memory import Pointer, at, clear, copy, scratch
from online_rwls.kernels.tracking import layout
from online_rwls.kernels.tracking.elapsed import as_elapsed
from online_rwls.kernels.tracking.layout import IN_TABLE, own_block, settings_of, step_of
from online_rwls.kernels.tracking.row_error import widen

# "shown" follows the rows that the model is given to learn, and "asked" those of a table that is
# only forecast. That is done on a copy of the state, or on a backtest's.
OWN_BLOCKS = (*adaptive_update.OWN_BLOCKS, "shown", "asked", "sample")
_SHOWN, _ASKED, _SAMPLE = range(len(adaptive_update.OWN_BLOCKS), len(OWN_BLOCKS))

# What a forecast leaves in its row: the filters' features, which are the bends' value and then the
# inputs; the same for a snapshot; the lags; and the terms.
DESIGN_AT = layout.MEAN_GRADIENT_AT
_OLD_DESIGN_AT = DESIGN_AT + MOST_FEATURES + LANES
_LAGS_AT = _OLD_DESIGN_AT + MOST_FEATURES + LANES
_ROWS_AT = _LAGS_AT + MOST_FEATURES * LANES
_TERMS_AT = _ROWS_AT + LANES

_GAP_HALF_LIFE = 16.0  # rows unseen, after which the lags are half believed
_FAR = 10.0  # standard deviations beyond the sample: a logger's -999 must not linger in the lags
_ERROR_MEMORY = 4000.0  # readings


@inlined
def _inputs(state: Pointer, row: Pointer) -> tuple[int, Pointer]:
    return settings_of(state).p - 1, at(row, layout.X_AT + 1)


@inlined
def _bends_of(state: Pointer, fit: Pointer) -> Pointer:
    return at(fit, fit_size(settings_of(state).p))


@inlined
def _past_of(state: Pointer, row: Pointer) -> Pointer:
    asked = own_block(state, _ASKED)
    if step_of(row).asked == IN_TABLE and as_past(asked).started:
        return asked
    return own_block(state, _SHOWN)


@inlined
def _look_back(state: Pointer, row: Pointer) -> None:
    """Find the row's lags. A lone forecast that is stated to be old has missed the rows between."""
    (features, x), step, past = _inputs(state, row), step_of(row), _past_of(state, row)
    unseen = 0.0
    if step.asked > layout.SHOWN:
        age = max(step.asked, settings_of(state).least_age)
        unseen = age - 1.0 - as_elapsed(at(state, layout.ELAPSED_AT)).missed
    row[_ROWS_AT] = rows_since(past, step.time, unseen)
    if settings_of(state).follows_inputs:
        lags_at(past, features, x, row[_ROWS_AT], at(row, _LAGS_AT))
    else:
        clear(at(row, _LAGS_AT), features * LANES)


@helper
def _bend(state: Pointer, row: Pointer, bends: Pointer, terms: Pointer, design: Pointer) -> float:
    """Write the filters' features for a row. Return how far its lags are believed.

    They are not after a gap, nor if an input has leapt further than it does from one row to the
    next: then rows have most likely gone by that the model was not shown.
    """
    (features, x), lags, leap = _inputs(state, row), at(row, _LAGS_AT), 0.0
    terms_at(bends, features, x, lags, terms)
    copy(at(design, 1), x, features)
    if not as_bends(bends).in_use:
        design[0] = 0.0
        return 1.0
    for j in range(features):
        leap = max(leap, abs(lags[j * LANES]) * input_of(bends, j).per_jump)
    trust = min(max(2.0 - leap, 0.0), 1.0)
    if row[_ROWS_AT] > 1.0:
        trust *= math.exp(math.log(0.5) * (row[_ROWS_AT] - 1.0) / _GAP_HALF_LIFE)
    design[0] = weighted(bends, features, WITH_LAGS, terms)
    if trust < 1.0:
        design[0] += (1.0 - trust) * (weighted(bends, features, WITHOUT_LAGS, terms) - design[0])
    return trust


@helper
def _forecast(state: Pointer, row: Pointer) -> int:
    (features, x), step, bends = _inputs(state, row), step_of(row), _bends_of(state, fit_of(state))
    _look_back(state, row)
    trust = _bend(state, row, bends, at(row, _TERMS_AT), at(row, DESIGN_AT))
    forecast(state, row)
    # A mean that bends so much within the sample may do so again in each standard deviation beyond.
    doubt = squared_excess(bends, features, x) * as_bends(bends).size ** 2
    doubt += ((1.0 - trust) * as_bends(bends).lags_size) ** 2
    if as_bends(bends).in_use and doubt > 0.0 and 0.0 < step.std < np.inf:
        widen(row, doubt)
    sample = as_sample(own_block(state, _SAMPLE))
    is_due = sample.count + 1.0 >= next_refit(sample.refitted, features)
    return layout.REFIT_DUE if is_due and not settings_of(state).attended else layout.LEARNED


@inlined
def _old_features(state: Pointer, row: Pointer, fit: Pointer) -> Pointer:
    _bend(state, row, _bends_of(state, fit), scratch(MOST_TERMS), at(row, _OLD_DESIGN_AT))
    return at(row, _OLD_DESIGN_AT)


@inlined
def _snapshot_size(features: int) -> int:
    return fit_size(features) + bends_size(features - 1)


_learn_drift = learner(_old_features, _snapshot_size)


@inlined
def _judge_refit(state: Pointer, row: Pointer) -> None:
    record, bends = as_sample(own_block(state, _SAMPLE)), _bends_of(state, fit_of(state))
    (features, x), terms, step = _inputs(state, row), at(row, _TERMS_AT), step_of(row)
    line = step.target - line_at(bends, features, x)
    bent = line - weighted(bends, features, WITHOUT_LAGS, terms)
    whole = line - weighted(bends, features, WITH_LAGS, terms)
    if abs(line) + abs(bent) + abs(whole) < LARGEST_SQUARE:
        record.judged += 1.0
        rate = step.share * max(2.0 / (record.judged + 1.0), 1.0 / _ERROR_MEMORY)
        record.line_error += rate * (abs(line) - record.line_error)
        record.bends_error += rate * (abs(bent) - record.bends_error)
        record.lags_error += rate * (abs(whole) - record.lags_error)
        record.line_change += rate * (abs(line - record.line_last) - record.line_change)
        record.lags_change += rate * (abs(whole - record.lags_last) - record.lags_change)
        if step.share:
            record.line_last, record.lags_last = line, whole


@helper
def _learn(state: Pointer, row: Pointer) -> None:
    (features, x), step, sample = _inputs(state, row), step_of(row), own_block(state, _SAMPLE)
    _learn_drift(state, row)
    if (weight := step.precision * step.share) > 0.0:
        if as_sample(sample).refitted:
            _judge_refit(state, row)
        offer(sample, features, x, at(row, _LAGS_AT), step.target, weight)


@helper
def _follow(state: Pointer, row: Pointer) -> None:
    (features, x), step = _inputs(state, row), step_of(row)
    if not settings_of(state).follows_inputs:
        return
    past = own_block(state, _ASKED if step.asked == IN_TABLE else _SHOWN)
    if not as_past(past).started:
        copy(past, own_block(state, _SHOWN), MEANS_AT + features * LANES)
    excess = squared_excess(_bends_of(state, fit_of(state)), features, x)
    if squared_length(state, row) < LARGEST_SQUARE and excess < _FAR**2:
        pass_inputs(past, features, x, at(row, _LAGS_AT), step.time)
    elif as_past(past).started:
        as_past(past).unseen += 1.0


@inlined
def _coefficients(state: Pointer, out: Pointer) -> None:
    """The line's, without the gain of the bends."""
    every = scratch(MOST_TERMS)
    blended_coefficients(state, every)
    copy(out, at(every, 1), settings_of(state).p)
    out[0] = every[0]


learn_one, forecast_one, run = entry_points(
    _forecast,
    _learn,
    _coefficients,
    (mean_at_lag, variance_at_lag),
    weigh=weigh_gap,
    backtest=no_stage,
    follow=_follow,
)
predict_one = predictor(next_mean(_forecast))
