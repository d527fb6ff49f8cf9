"""The kernels that Python calls for an estimator: on a dict, on a row of bytes, and on a table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from online_rwls.kernels.age.backtesting import added_variance
from online_rwls.kernels.linalg.triangle import regress
from online_rwls.kernels.online import driver, jobs
from online_rwls.kernels.runtime import jit, packing
from online_rwls.kernels.runtime.jit import Floats, compact, inlined, kernel
from online_rwls.kernels.runtime.lanes import LANES, Lanes, gather, store, whole
from online_rwls.kernels.runtime.memory import (
    Pointer,
    at,
    copy,
    from_address,
    prefetch,
    scratch,
    start_of,
)
from online_rwls.kernels.tracking import layout
from online_rwls.kernels.tracking.layout import block, progress_of, settings_of, step_of
from online_rwls.kernels.tracking.robust_rule import outlier_size, trust_in
from online_rwls.kernels.tracking.wild_inputs import has_far_input
from online_rwls.kernels.weights.variance_law import believed

_AHEAD = 3  # rows to prefetch, when they are taken out of order


@inlined
def _record(row: Pointer, forecast: driver.Forecast, trace: Floats, index: int) -> None:
    step, depth, stride = step_of(row), trace.shape[0], trace.shape[1]
    out, (mean, std, lower, upper) = at(start_of(trace), index), forecast
    out[driver.PREDICTION] = mean
    if depth > driver.STD:
        out[driver.STD * stride] = std
        out[driver.Z * stride] = (step.target - mean) / std if abs(step.target) < np.inf else np.nan
    if depth > driver.LOWER:
        out[driver.LOWER * stride], out[driver.UPPER * stride] = lower, upper
    if depth > driver.NOISE_SHARE:
        share = layout.noise_share(row)
        if std > step.std:  # what age adds counts as noise: a bootstrap cannot see it
            share = 1.0 - (1.0 - share) * (step.std / std) ** 2
        out[driver.NOISE_SHARE * stride] = share


@compact
def _record_lesson(state: Pointer, row: Pointer, trace: Floats, index: int, outcome: int) -> None:
    """The weight is as learned, as it would be now if the row was only judged, or NaN."""
    settings, step = settings_of(state), step_of(row)
    weight = progress_of(state).weight if outcome == layout.LEARNED else np.nan
    if outcome == layout.JUDGED:
        weight, step.firm_kept = 1.0 / (step.noise * step.unit), 1.0
        if settings.recent_at:
            weight *= step.law / believed(block(state, settings.law_at), step.law)
        if settings.robust:
            weight *= 0.0 if has_far_input(state, row) else trust_in(outlier_size(state, row))
        weight = driver.lasting_weight(state, weight)
    trace[driver.WEIGHT, index], trace[driver.KEPT, index] = weight, step.firm_kept
    trace[driver.TARGET, index] = step.target - step.offset
    for k in range(settings.p):
        trace[driver.DESIGN + k, index] = row[settings.design_at + k]


@inlined
def _cell(columns: jit.Ints, column: int, index: int) -> float:
    j = np.uint64(column)
    return from_address(columns[j, 0] + index * columns[j, 1])[0]


@inlined
def _cells(columns: jit.Ints, first: int, index: int) -> Lanes:
    a, b = _cell(columns, first, index), _cell(columns, first + 1, index)
    return gather(a, b, _cell(columns, first + 2, index), _cell(columns, first + 3, index))


@inlined
def _fetch(columns: jit.Ints, trace: Floats, index: int) -> None:
    for j in range(columns.shape[0] - 3):
        prefetch(from_address(columns[j, 0] + index * columns[j, 1]))
    for j in range(trace.shape[0]):
        prefetch(at(start_of(trace), j * trace.shape[1] + index))


@inlined
def _fitted(state: Pointer, coefficients: Pointer) -> None:
    p = settings_of(state).p
    regress(at(state, layout.ESTIMATE_AT), p, p, coefficients)


@inlined
def _fresh_mean(state: Pointer, row: Pointer, lag: float) -> float:
    return step_of(row).mean


def predictor(mean: driver.Stage) -> Callable[..., float]:
    """Build the kernel that gives `mean(state, row)` for a dict, or NaN if the state is locked."""

    @driver.compiled_for(mean, jit.lean_kernel)
    def predict_one(
        memory: Floats,
        x: packing.Object,
        names: packing.Object,
        allowed: packing.Object,
        has_lock: bool,
    ) -> Any:
        state, row = start_of(memory), scratch(layout.ROW_SIZE)
        if not packing.read_dict(x, names, allowed, driver.blank_row(state, row)):
            return packing.raised()
        step_of(row).asked = 1.0
        return packing.new_float(np.nan if layout.is_locked(state, has_lock) else mean(state, row))

    return predict_one


def entry_points(
    forecast: driver.Stage,
    learn: driver.Stage,
    coefficients: driver.Stage = _fitted,
    at_lag: tuple[driver.Aged, driver.Aged] = (_fresh_mean, added_variance),
    *,
    weigh: driver.Stage = driver.weigh_outlier,
    backtest: driver.Stage | None = None,
    follow: driver.Stage = driver.no_stage,
    replays: bool = True,
) -> tuple[Callable[..., int], Callable[..., driver.Forecast], Callable[..., int]]:
    """Build an estimator's kernels: learn a dict, forecast a row of bytes, and run a table.

    A row goes through `forecast`, `weigh`, `learn` and `backtest`, each of `(state, row)`. `weigh`
    may lower the row's share. The usual `backtest` keeps snapshots of `coefficients(state, out)`.
    `at_lag` gives the mean at a lag, and the variance that it adds, each of `(state, row, lag)`.
    `replays` says whether a robust model can learn its first rows again, without their outliers.
    `follow` comes last, for every row that is shown or in a table, even if it was not learned.
    """
    take = driver.taker(
        forecast, weigh, learn, backtest or driver.backtester(learn, coefficients), replays
    )
    report = driver.reporter(learn, *at_lag)

    @driver.compiled_for(learn, inlined)
    def learn_row(state: Pointer, row: Pointer) -> int:
        if not step_of(row).precision >= 0.0:
            return layout.REFUSED
        step_of(row).asked = layout.SHOWN
        need, mistimed = forecast(state, row), progress_of(state).mistimed
        outcome = take(state, row, driver.squared_length(state, row), need)
        if outcome == layout.SKIPPED:
            if settings_of(state).strict:
                return layout.REFUSED
            driver.skip(state, step_of(row).time)
        if outcome < layout.JUDGED:
            follow(state, row)
        return (
            layout.MISTIMED
            if outcome == layout.LEARNED and progress_of(state).mistimed > mistimed
            else outcome
        )

    @driver.compiled_for(learn, jit.lean_kernel)
    def learn_one(
        memory: Floats,
        given: packing.Object,
        x: packing.Object,
        names: packing.Object,
        allowed: packing.Object,
        has_lock: bool,
    ) -> Any:
        state, row = start_of(memory), scratch(layout.ROW_SIZE)
        features = driver.blank_row(state, row)
        if not (
            packing.read_tuple(given, allowed, row)
            and packing.read_dict(x, names, allowed, features)
        ):
            return packing.raised()
        # Only now, as a name's `__eq__` may have let another thread in.
        return packing.new_int(
            layout.LOCKED if layout.is_locked(state, has_lock) else learn_row(state, row)
        )

    @driver.compiled_for(learn, jit.lean_kernel)
    def forecast_one(
        state_array: Floats, row_bytes: bytes, quantile: float, ahead: float
    ) -> driver.Forecast:
        state, row = start_of(state_array), scratch(layout.ROW_SIZE)
        driver.unpack(state, row, row_bytes)
        step_of(row).asked = max(ahead, 1.0)
        forecast(state, row)
        driver.void_if_missing(state, row)
        return report(state, row, ahead, quantile)

    @driver.compiled_for(learn, kernel)
    def run(columns: jit.IntMatrix, job: jit.Ints, trace: jit.Matrix, quantile: float) -> int:
        """Do a job (jobs.py), as far as it goes without Python.

        `columns` holds an address and a stride for each given field and each value of a padded
        row. Two more follow, by position: the row's number (none: the position itself) and the
        address of its state. A row with no state is passed over. The last is each row's `ahead`, as
        `lag_for` takes it: a row that has one is only forecast.
        """
        row, last = scratch(layout.ROW_SIZE), columns.shape[0] - 3
        learning, stop = job[jobs.LEARNING], job[jobs.STOP]
        step_of(row).offset, log_address, head = 0.0, job[jobs.LOG], job[jobs.LOGGED_HEAD]
        for position in range(job[jobs.NEXT], stop):
            index, address = position, int(_cell(columns, last + 1, position))
            if address == 0:
                continue
            if columns[last, 0]:
                index = int(_cell(columns, last, position))
                _fetch(columns, trace, int(_cell(columns, last, min(position + _AHEAD, stop - 1))))
            state = from_address(address)
            store(row, 0, _cells(columns, 0, index))
            for j in range(layout.GIVEN_FIELDS, last, LANES):
                store(row, layout.X_AT - layout.GIVEN_FIELDS + j, whole(_cells(columns, j, index)))
            ahead = _cell(columns, last + 2, index)
            step_of(row).asked = layout.SHOWN if learning and not ahead else layout.IN_TABLE
            need = forecast(state, row)
            length = driver.void_if_missing(state, row)
            if trace.shape[0]:
                _record(row, report(state, row, ahead, quantile), trace, index)
            mistimed = progress_of(state).mistimed
            outcome = take(state, row, length, need) if learning and not ahead else layout.JUDGED
            if progress_of(state).mistimed > mistimed:
                job[jobs.ANY_MISTIMED] = 1
            if outcome > layout.JUDGED:
                job[jobs.NEXT] = position
                return outcome
            if outcome == layout.SKIPPED:
                driver.skip(state, step_of(row).time)
            follow(state, row)
            if trace.shape[0] > driver.WEIGHT:
                _record_lesson(
                    state, row, trace, index, layout.SKIPPED if learning and ahead else outcome
                )
            if log_address:
                logged = at(from_address(log_address), position * (settings_of(state).p + head))
                coefficients(state, logged)
                copy(at(logged, settings_of(state).p), state, head)
        job[jobs.NEXT] = stop
        return layout.LEARNED

    return learn_one, forecast_one, run
