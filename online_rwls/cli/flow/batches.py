"""A batch of rows, screened and put through a model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from online_rwls.cli.flags.settings import Settings
from online_rwls.cli.flags.wording import in_flags
from online_rwls.feeds.output import RESULTS
from online_rwls.feeds.row_batch import Batch
from online_rwls.model.refusals import refused_rows
from online_rwls.stream.inputs.alarm_log import Event


def good_rows(batch: Batch, settings: Settings) -> np.ndarray:
    """The indexes of the rows that a model can take. The others get their problem noted."""
    if settings.weight is not None:
        weights = batch.numbers[settings.weight]
        for row in np.flatnonzero(weights < 0).tolist():
            problem = f"the weight {weights[row]:g} in column {settings.weight!r} is negative"
            batch.problems.setdefault(row, problem)
    if (settings.clock or settings.looks_back_in_time) and batch.seconds is not None:
        flag = f"--{settings.clock or 'ahead'}"
        for row in np.flatnonzero(np.isnan(batch.seconds)).tolist():
            batch.problems.setdefault(row, f"the time is missing, and {flag} needs it")
    return np.delete(np.arange(len(batch)), list(batch.problems))


def arguments(batch: Batch, settings: Settings, rows: np.ndarray) -> dict[str, Any]:
    """Some rows as the keyword arguments of a model's `run`."""
    chosen = slice(None) if len(rows) == len(batch) else rows
    target = settings.target
    found = {
        "X": {name: batch.numbers[name][chosen] for name in settings.features or ()},
        "y": np.full(len(rows), np.nan) if target is None else batch.numbers[target][chosen],
    }
    if settings.weight is not None:
        found["w"] = batch.numbers[settings.weight][chosen]
    if settings.model_takes_times and batch.seconds is not None:
        found["t"] = batch.seconds[chosen]
    return found | {
        role: batch.texts[role][chosen] for role in ("sensor", "key") if role in batch.texts
    }


def raw_of(batch: Batch, settings: Settings) -> np.ndarray | None:
    return None if settings.raw is None else batch.numbers[settings.raw]


def is_complete(batch: Batch, settings: Settings) -> np.ndarray:
    """Which rows have every value, and a weight that lets them teach something."""
    complete = ~np.logical_or.reduce([np.isnan(batch.numbers[name]) for name in settings.needed])
    if settings.weight is not None:
        complete &= batch.numbers[settings.weight] > 0
    return complete


def learn(
    model: Any, batch: Batch, settings: Settings, rows: np.ndarray, results: np.ndarray
) -> list[Event]:
    """Fill in `results` for these rows, and return any alarms that began or ended in them."""
    events: list[Event] = []

    def run(part: np.ndarray) -> list[np.ndarray]:
        given = arguments(batch, settings, part)
        trace = model.run(**given, level=settings.level, ahead=settings.ahead)
        events.extend(event.among(part) for event in trace._events or ())
        return [getattr(trace, name) for name in RESULTS]

    fill_in(run, batch, rows, results)
    return events


def fill_in(
    answer: Callable[[np.ndarray], list[np.ndarray]],
    batch: Batch,
    rows: np.ndarray,
    results: np.ndarray,
) -> None:
    """Fill in `results` for these rows. One that the model refuses gets its problem noted."""

    def fill(part: np.ndarray) -> None:
        chosen = slice(None) if len(part) == len(batch) else part
        for column, values in zip(results, answer(part), strict=True):
            column[chosen] = values

    for row, error in refused_rows(fill, rows):
        fill(rows[:0])  # raises if it is the columns that are refused, and no row is to blame
        batch.problems[row] = in_flags(str(error))


def remember(
    history: Any,
    batch: Batch,
    settings: Settings,
    rows: np.ndarray,
    results: np.ndarray,
    events: list[Event],
) -> None:
    """Add these rows to a plot's history."""
    given = arguments(batch, settings, rows)
    del given["X"]
    if batch.seconds is not None:
        seconds = batch.seconds[rows]
        given["t"] = (1e3 * seconds).astype("datetime64[ms]") if batch.has_dates else seconds
    if (raw := raw_of(batch, settings)) is not None:
        given["raw"] = raw[rows]
    events = [event._replace(position=int(rows.searchsorted(event.position))) for event in events]
    history._record(results[:, rows], settings.level, **given, events=events)
