"""`--alarms`: the records' column, the lines on standard error, and a watch on a saved model."""

from collections.abc import Callable, Hashable
from contextlib import ExitStack
from typing import Any

import numpy as np

from online_rwls.feeds.feed import Feed
from online_rwls.feeds.row_batch import Batch
from online_rwls.model.grouping import rows_by_label
from online_rwls.model.text import counted
from online_rwls.stream.inputs.alarm_log import Event, kinds_begun
from online_rwls.stream.interrupts import undone_on_error
from online_rwls.stream.monitor import Monitor, in_words


def announce(
    events: list[Event], batch: Batch, feed: Feed, say: Callable[[str], None]
) -> np.ndarray:
    """Say which alarms of a batch began or ended, and return its column."""
    for position, row, begins, alarm in sorted(events):
        place = feed.where(int(batch.lines[position]))
        if "time" in batch.texts:
            place += f", {batch.texts['time'][position]}"
        if "key" in batch.texts:
            place += f", key {batch.texts['key'][position]!r}"
        rows = counted(row - alarm.since, "row")
        if begins:
            say(f"alarm begins, {place}: {in_words(alarm)}, for the last {rows}")
        else:
            say(f"alarm ends, {place}: {alarm.kind}, after {rows}")
    return kinds_begun(events, len(batch))


class Watchers:
    """A monitor for each key of a model that learns nothing. Each goes on from any saved one."""

    def __init__(self, model: Any, alarm_every: int) -> None:
        self._model, self._alarm_every = model, alarm_every
        self._monitors: dict[Hashable, Monitor] = {}

    def events(self, X: dict[Hashable, np.ndarray], **given: np.ndarray) -> list[Event]:
        keys = given.pop("key", None)
        found = []
        labels = [None] * len(given["y"]) if keys is None else keys.tolist()
        with ExitStack() as watched:  # if one key refuses a row, the others' rows will come again
            for key, rows in rows_by_label(labels):
                monitor = self._monitor(key)
                watched.enter_context(undone_on_error(monitor._undo()))
                own = {name: column[rows] for name, column in given.items()}
                events = monitor._events_unlearned({name: X[name][rows] for name in X}, **own)
                found += [event.among(rows) for event in events]
        return found

    def _monitor(self, key: Hashable) -> Monitor:
        if key not in self._monitors:
            saved = self._model if key is None else self._model[key]
            is_monitor = isinstance(saved, Monitor)
            monitor = Monitor(saved.model if is_monitor else saved, alarm_every=self._alarm_every)
            if is_monitor:
                monitor._adopt(saved._copy())
            self._monitors[key] = monitor
        return self._monitors[key]
