"""Carrying dicts and tables to a state's kernels. The caller has the model's lock."""

import struct
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from online_rwls.kernels.online.driver import DESIGN, WEIGHT, Forecast, skip_rows
from online_rwls.kernels.online.jobs import ANY_MISTIMED, LOG, NEXT, STOP, new_job
from online_rwls.kernels.policies.usable import is_usable
from online_rwls.kernels.runtime.entry_points import entry_point
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.runtime.packing import PLAIN_NUMBERS, pack_row
from online_rwls.kernels.tracking.ageing import TOO_OLD
from online_rwls.kernels.tracking.layout import NO_ROOM, REFUSED
from online_rwls.model.arguments import check_flags
from online_rwls.model.columns import as_float, warn, warn_if_reordered
from online_rwls.stream.inputs.ages import check_age
from online_rwls.stream.inputs.alarm_log import AlarmLog
from online_rwls.stream.inputs.param_log import ParamLog
from online_rwls.stream.inputs.rows import Rows, as_mapping, missing_value, negative_weight
from online_rwls.stream.inputs.timestamps import Zone, agree, read_time, warn_of_unit
from online_rwls.stream.interrupts import Pace
from online_rwls.stream.state.model_state import State, schema_for
from online_rwls.stream.state.row_log import RowLog
from online_rwls.stream.state.schema import Schema
from online_rwls.stream.unseen import for_model, predictable_row

_MISTIMED = (
    "some rows were skipped for their time: either too old to teach anything (before the window, "
    f"or over {TOO_OLD:.0f} half-lives before the latest), or far ahead of the rows that followed. "
    "They count in n_skipped, and the summary says how many there are."
)
_NO_TIME = np.nan, None

# One row


def as_bytes(*values: float) -> bytes:
    return struct.pack(f"{len(values)}d", *values)


def _as_plain_dict(schema: Schema, values: list[float]) -> tuple[Any, ...]:
    """A row's checked values, as the arguments of `read_dict`."""
    return dict(zip(schema.names, values, strict=True)), schema.names, PLAIN_NUMBERS


def learn_row(state: State, x: Any, y: Any, w: Any, t: Any, sensor: Hashable) -> None:
    spec, conventions = state.spec, state.conventions
    named, positional = spec.named(x)
    schema, memory = state.prepared(named, positional)
    label = spec.label(sensor)
    values, y, w = row_values(state, schema, named, label), as_float(y, "y"), _weight(w)
    seconds, zone = read_time(t, spec.timed) if spec.keeps_time else _NO_TIME
    if zone is None:
        warn_of_unit(seconds)
    zone = agree(conventions.zone, zone)
    kernel, outcome = entry_point(spec.kernels.learn_one), REFUSED
    squares = sum(v * v for v in values)
    reaches_kernel = is_usable(squares, y, w)
    if spec.follows_inputs and not (reaches_kernel or spec.strict):
        y, w = np.nan, 1.0
        reaches_kernel = schema is state.schema or is_usable(squares, 0.0, w)
    if reaches_kernel:
        if schema is not state.schema:
            state.adopt(schema, memory)
        conventions.zone = zone
        mistimed = spec.timed and float(state["progress"]["mistimed"])
        row = (y, w, seconds, conventions.register(label)), *_as_plain_dict(schema, values)
        while (outcome := kernel(state.memory, *row, True)) == NO_ROOM:
            state.make_room()
        if outcome > NO_ROOM:
            _learn_and_refit(state, lambda draft: kernel(draft.memory, *row, True))
        state.learn_shortcut = _shortcut(state, named, kernel, state.learn_shortcut)
        if spec.timed and state["progress"]["mistimed"] > mistimed:
            warn_of_mistimed(state)
    elif not spec.strict:
        _skip(state, np.array([seconds]), zone)
    if outcome == REFUSED and spec.strict:
        given = {f"x[{name!r}]": value for name, value in zip(schema.names, values, strict=True)}
        raise missing_value(given | {"y": y, "w": w})


def warn_of_mistimed(state: State) -> None:
    """Once for a model, as a bad clock can spoil every row."""
    if _MISTIMED not in state.conventions.warned:
        state.conventions.warned.add(_MISTIMED)
        warn(_MISTIMED, RuntimeWarning)


def _skip(state: State, times: Floats, zone: Zone) -> None:
    """Count rows that were kept from the kernels, as those would have."""
    entry_point(skip_rows)(state.memory, times.copy())
    if state["progress"]["seen"]:
        state.conventions.zone = zone


def predict_row(state: State, x: Any, sensor: Hashable) -> float:
    spec, schema = state.spec, state.schema
    named, positional = spec.named(x)
    if spec.is_linear and schema.bound and not positional:  # the others add nothing to the mean
        named = {name: named[name] for name in schema.known.intersection(named)}
    if schema.unneeded or schema_for(spec, schema, named, positional) is not schema:
        return forecast_row(state, x, 1.0, sensor if spec.has_sensors else None, 0.0)[0]
    kernel = entry_point(spec.kernels.predict_one)
    state.predict_shortcut = _shortcut(state, named, kernel, state.predict_shortcut)
    return kernel(state.memory, *_as_plain_dict(schema, row_values(state, schema, named)), True)


def forecast_row(
    state: State,
    x: Any,
    w: float,
    sensor: Hashable,
    quantile: float,
    t: Any = None,
    ahead: Any = None,
) -> Forecast:
    age = 0.0 if ahead is None else check_age(ahead)
    seconds, zone = read_time(t, False) if t is not None and state.spec.keeps_time else _NO_TIME
    agree(state.conventions.zone, zone)
    label, memory = state.spec.label(sensor), state.memory
    given = np.nan, _weight(w), seconds, state.conventions.number_of(label)
    if not (row := routine_row(state.schema, given, x)):
        named, positional = state.spec.named(x)
        named = named if positional else predictable_row(state.spec, state.schema, named)
        schema, memory = state.prepared(named, positional)
        row = as_bytes(*given, *row_values(state, schema, named, label))
    return entry_point(state.spec.kernels.forecast_one)(memory, row, quantile, age)


def _shortcut(state: State, named: Mapping[Hashable, Any], kernel: Any, old: Any) -> Any:
    schema = state.schema
    if schema.unneeded:
        return old
    size = len(schema.names if state.spec.is_linear else named)
    return size, schema.names, kernel, state.has_lock


def routine_row(schema: Schema, given: tuple[Any, ...], x: Any) -> bytes | None:
    """The bytes of a row whose dict has just the model's columns, and plain numbers in them."""
    if type(x) is dict and len(x) == len(schema.names) and schema.bound and not schema.unneeded:
        try:
            return entry_point(pack_row)(given, x, schema.names, PLAIN_NUMBERS)
        except (TypeError, OverflowError):
            pass
    return None


def row_values(
    state: State, schema: Schema, named: Mapping[Hashable, Any], label: Hashable = None
) -> list[float]:
    values, unneeded = [], schema.unneeded.get(label, ())
    for name in schema.names:
        if name in unneeded:
            values.append(0.0)
        elif name in named:
            value = named[name]
            values.append(value if type(value) is float else as_float(value, f"x[{name!r}]"))
        else:
            values.append(_absent(state, name) if name in schema.required else 0.0)
    return values


def _absent(state: State, name: Hashable) -> float:
    if name not in state.conventions.warned and not state.spec.strict:
        message = f"the formula's input {name!r} is absent, so such rows are skipped"
        warn(message)
        state.conventions.warned.add(name)
    return np.nan


def _weight(w: Any) -> float:
    value = as_float(w, "w")
    if -np.inf < value < 0.0:
        raise negative_weight(value)
    return value if value >= 0.0 else np.nan


def _learn_and_refit(state: State, learn: Callable[[State], object]) -> None:
    """A row and the refit after it are one step, so that Ctrl-C can stop a long refit."""
    draft = state.draft()
    learn(draft)
    warning = state.spec.refit_if_due(draft)
    state.commit(draft)
    if warning:
        warn(warning, RuntimeWarning)


# Tables


def read_table(state: State, X: Any, given: Mapping[str, Any], key: Any = None) -> Rows:
    spec = state.spec
    warn_if_reordered(X, {**given, "key": key})
    if not spec.has_sensors:
        spec.label(given["sensor"])
    rows = Rows.read(X, given, spec.keeps_time, spec.wanted_columns, spec.timed and "y" in given)
    for label in rows.sensor_labels or [None] * bool(rows.n):
        spec.label(label)
    return rows


def logged(rows: Rows, params: bool, stderr: bool, alarms: bool) -> Rows:
    """The rows, with a log for the estimates after each, and one for alarms, if asked for."""
    check_flags(params=params, stderr=stderr)
    rows = replace(rows, alarms=AlarmLog(rows.n)) if alarms else rows
    return replace(rows, log=ParamLog(rows.n, params, stderr)) if params or stderr else rows


def row_as_table(state: State, x: Any, given: Mapping[str, Any]) -> Rows:
    named, positional = as_mapping(x)
    columns = {name: np.fromiter([value], object) for name, value in named.items()}
    listed: dict[str, Any] = {name: np.fromiter([value], object) for name, value in given.items()}
    if "ahead" in given:
        listed["ahead"] = None if given["ahead"] is None else check_age(given["ahead"])
    if state.spec.label(given["sensor"]) is None:
        listed["sensor"] = None
    return replace(read_table(state, columns, listed), n=1, positional=positional, one_row=True)


def completed(state: State, schema: Schema, rows: Rows) -> Rows:
    """The rows with NaN for each required column they lack, checked against `on_missing`."""
    for name in schema.required if rows.n else ():
        spared: np.ndarray = np.zeros(1, bool)
        if schema.unneeded and rows.sensor_codes is not None:
            by_code = [name in schema.unneeded[label] for label in rows.sensor_labels]
            spared = np.array(by_code)[rows.sensor_codes]
        if name in rows.features:
            column = rows.features[name]
        else:
            column = np.full(rows.n, 0.0 if spared.all() else _absent(state, name))
        column = np.where(spared, 0.0, column) if spared.any() else column
        rows = replace(rows, features=rows.features | {name: column})
    if rows.learning and state.spec.strict:
        rows.require_complete()
    return rows


def checked(state: State, rows: Rows) -> Rows:
    """The rows as `feed_table` will take them. Raises whatever it would, and changes nothing."""
    agree(state.conventions.zone, rows.zone)
    rows = for_model(state.spec, state.schema, rows)
    schema = schema_for(state.spec, state.schema, rows.features, rows.positional)
    return completed(state, schema, rows)


def sensor_numbers(state: State, rows: Rows) -> Floats | None:
    if rows.sensor_codes is None:
        return None
    number = state.conventions.register if rows.learning else state.conventions.number_of
    return np.array([number(label) for label in rows.sensor_labels], float)[rows.sensor_codes]


def feed_table(state: State, rows: Rows, trace: Floats, quantile: float) -> None:
    """Fill in the trace for the rows, and learn them if they are to be learned."""
    rows = for_model(state.spec, state.schema, rows)
    schema, memory = state.prepared(rows.features, rows.positional)
    rows, zone = completed(state, schema, rows), agree(state.conventions.zone, rows.zone)
    kernel, sensors = entry_point(state.spec.kernels.run), sensor_numbers(state, rows)
    teaching = replace(rows, y=None, w=None) if state.spec.follows_inputs else rows
    if rows.learning and schema is not state.schema and teaching.any_usable():
        state.adopt(schema, memory)
    # Otherwise new columns are only borrowed: rows that teach nothing grow nothing.
    if learning := rows.learning and schema is state.schema:
        state.conventions.zone = zone
    elif state.spec.follows_inputs and not rows.goes_on:
        memory = schema.carry_over(schema, memory)  # the rows leave their mark only on this copy
    log = RowLog(rows.log, state.spec, schema)
    address, job = np.empty(1), new_job(0, 0, learning)
    columns = rows.addresses(schema.names, schema.settings["intercept"], sensors, address)

    def run(memory: Floats, stop: int) -> int:
        address[0], job[STOP] = memory.ctypes.data, stop
        return kernel(columns, job, trace, quantile)

    slices = Pace(schema.cost_per_row).slices(rows.n, log.most_rows)
    for start, stop in slices if rows.n else [(0, 0)]:  # an empty log still gets its names
        if rows.log:
            job[LOG:] = log.open(start, stop)
        while outcome := run(state.memory if learning else memory, stop):
            if outcome == NO_ROOM:
                state.make_room()
            else:
                _learn_and_refit(state, lambda draft: run(draft.memory, job[NEXT] + 1))
                log.rewrite(job[NEXT] - 1, state.memory)
        log.close(slice(start, stop))
    if job[ANY_MISTIMED]:
        warn_of_mistimed(state)
    if rows.learning and not learning:
        times = np.full(rows.n, np.nan) if rows.t is None else rows.t
        _skip(state, times if rows.ahead is None else times[rows.ahead == 0], zone)
        trace[WEIGHT : WEIGHT + 1] = np.nan


def full_trace(state: State, rows: Rows, quantile: float) -> Floats:
    """Feed checked rows, and return their trace with each row as a linear problem."""
    p = schema_for(state.spec, state.schema, rows.features, rows.positional).p
    trace = np.empty((DESIGN + p, rows.n))
    feed_table(state, rows, trace, quantile)
    return trace
