"""`online-rwls apply`: predict with a saved model, which learns nothing and is never written."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

import online_rwls as rw
from online_rwls.cli.console import Console
from online_rwls.cli.flags.paths import check_paths
from online_rwls.cli.flags.settings import Settings
from online_rwls.cli.flow import batches
from online_rwls.cli.flow.answering import Answering
from online_rwls.cli.flow.checkpoint import Checkpoint
from online_rwls.cli.flow.frozen import Frozen
from online_rwls.cli.flow.sink import Sink
from online_rwls.cli.flow.streaming import caught_signals, read_input
from online_rwls.cli.flow.tally import Tally
from online_rwls.feeds.derived import Derived
from online_rwls.feeds.feed import Feed
from online_rwls.feeds.origins.source import Source
from online_rwls.feeds.row_batch import Batch
from online_rwls.model.text import counted


def apply_state(
    state: str, file: str, flags: Settings, follow: bool, output: str | None, plot: str | None
) -> None:
    check_paths([file], output=output, plot=plot)
    console = Console()
    with caught_signals() as signals, console.explaining():
        saved = Checkpoint.load(state)
        frozen = Frozen(saved, flags, state)
        if flags.where is None and (where := (saved.settings or {}).get("where")):
            console.note(
                f"{state} learned only rows with {' and '.join(map(repr, where))}; `apply` answers "
                "every row unless it is given --where too"
            )
        with closing(_Application(frozen, saved, output, plot, console, signals)) as job:
            read_input(file, follow, job.read, console)
            job.report(state)


class _Application(Answering):
    def __init__(
        self,
        frozen: Frozen,
        saved: Checkpoint,
        output: str | None,
        plot: str | None,
        console: Console,
        signals: list[int],
    ) -> None:
        super().__init__(output, plot, console, signals)
        self._frozen, self._predicted = frozen, 0
        self._now = replace(saved, tally=Tally(level=frozen.level))
        if self._plot:
            self._history = rw.plot.History(frozen.model)
            self._history._frozen = True

    def read(self, source: Source) -> None:
        items = self._frozen.settings.items
        feed = self._feed_of(source, self._frozen.request(), items)
        derived = Derived(items, feed, unprefixed=True)
        self._settings = self._as_found(feed, derived)
        if self._sink is None:
            self._sink = Sink(self._output, feed, [], bool(self._settings.alarms))
            self._sink.begin()
        self._answer_all(source, feed, derived)

    def _as_found(self, feed: Feed, derived: Derived) -> Settings:
        """The settings without the columns that this input lacks, and a note of what that means."""
        settings, found = self._frozen.settings, feed.request
        present = {*found.numbers, *found.texts, *derived.ways}
        if not self._frozen.has_target(feed, derived):
            present.discard(str(settings.target))
            settings = replace(settings, raw=None)
        if renamed := [f"{new!r} for {old!r}" for new, old in derived.names.items() if new != old]:
            self._console.note_once("prefix", f"taking {', '.join(renamed)}")
        findings = "error or alarm" if settings.alarms else "error"
        losses = {
            "target": f"so there is no z, and no {findings} to report",
            "raw": "so there is no table of before and after",
            "weight": "so the intervals are those of a reading of weight 1",
            "sensor": "so the intervals are those of no sensor in particular",
        }
        for role, loss in losses.items():
            if (name := getattr(settings, role)) is not None and name not in present:
                self._console.note_once(role, f"there is no column {name!r}, {loss}")
                absent: dict[str, Any] = {role: None}
                settings = replace(settings, **absent)
        if settings.time and not found.time:
            loss = "so a forecast's age is counted in rows"
            self._console.note_once("time", f"there is no time {' '.join(settings.time)!r}, {loss}")
            settings = replace(settings, time=None, half_life=None, window=None)
        return settings

    def _answer(self, batch: Batch, feed: Feed, live: bool) -> None:
        settings = self._settings
        self._frozen.refuse_strangers(batch)
        good = batches.good_rows(batch, settings)
        results, events = self._frozen.answer(batch, settings, good)
        if self._history and len(good):
            batches.remember(self._history, batch, settings, good, results, events)
        self._predicted += int(np.isfinite(results[0]).sum())
        self._record(batch, feed, live, results, events)

    def report(self, state: str) -> None:
        if self._sink is None:
            return
        settings = self._frozen.settings
        self._inspector.conclude(settings.max_bad)
        if not self._predicted and not self._signals:
            cause = self._inspector.why_no_row_is_complete(settings.features or ())
            raise ValueError(f"nothing was predicted: {cause}")
        figures = self._now.tally.summary(frozen=True, left_out=self._inspector.left_out)
        self._console.say(
            f"Applied {state}, as learned from {counted(self._frozen.model.n_seen, 'row')}: "
            f"{counted(self._predicted, 'prediction')}\n\n{figures}"
        )
        self._finish(settings.target)
