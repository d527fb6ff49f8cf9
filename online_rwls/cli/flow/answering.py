"""What `run` and `apply` share: from an input's batches to records, a tally and a plot."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

import online_rwls as rw
from online_rwls.cli.console import Console
from online_rwls.cli.flags.paths import save_plot
from online_rwls.cli.flags.settings import Settings
from online_rwls.cli.flow.alarms import announce
from online_rwls.cli.flow.batches import raw_of
from online_rwls.cli.flow.checkpoint import Checkpoint
from online_rwls.cli.flow.sink import Sink
from online_rwls.cli.flow.streaming import incoming
from online_rwls.feeds.bookmark import Bookmark
from online_rwls.feeds.derived import Derived, explaining_formulas
from online_rwls.feeds.feed import Feed
from online_rwls.feeds.inspection import Inspector
from online_rwls.feeds.origins.source import Source
from online_rwls.feeds.request import Request
from online_rwls.feeds.row_batch import Batch
from online_rwls.stream.inputs.alarm_log import Event


class Answering(ABC):
    """Answers the rows of an input, and of any file that replaces it, into one output."""

    _now: Checkpoint
    _settings: Settings

    def __init__(
        self, output: str | None, plot: str | None, console: Console, signals: list[int]
    ) -> None:
        self._output, self._plot = output, plot
        self._console, self._signals = console, signals
        self._inspector = Inspector(console)
        self._sink: Sink | None = None  # from the first input on
        self._history: Any = None  # for the plot

    @abstractmethod
    def _answer(self, batch: Batch, feed: Feed, live: bool) -> None:
        """Put a batch through the model, and `_record` what comes of it."""

    def _between_batches(self) -> None:  # noqa: B027 - there need be nothing to do
        """Also called while a live input is idle."""

    def _feed_of(
        self,
        source: Source,
        request: Request,
        items: Sequence[str],
        bookmarks: Sequence[Bookmark] | None = None,
    ) -> Feed:
        if self._sink:
            request = self._sink.with_same_columns(request)
        with explaining_formulas(items):
            return Feed(source, request, self._console.note, bookmarks, lambda: bool(self._signals))

    def _answer_all(self, source: Source, feed: Feed, derived: Derived) -> None:
        assert self._sink
        with incoming(feed, source, self._console, self._sink.is_terminal) as coming:
            for batch in coming:
                if batch is not None:
                    derived.fill(batch, self._console.note_once)
                    self._answer(batch, feed, source.live)
                    if self._signals and source.is_file:  # the rest can be read again
                        break
                self._between_batches()
        self._sink.wait()

    def _record(
        self, batch: Batch, feed: Feed, live: bool, results: np.ndarray, events: list[Event]
    ) -> None:
        """Report, count and write a batch that has been answered."""
        assert self._sink
        settings, tally = self._settings, self._now.tally
        alarms = announce(events, batch, feed, self._console.say) if settings.alarms else None
        self._inspector.see(batch, feed, live)
        self._now.compare_units(batch.units, self._console.note_once)
        tally.rows += len(batch)
        tally.bad_rows += len(batch.problems)
        if settings.target is not None:
            tally.score(batch.numbers[settings.target], results, raw_of(batch, settings))
        if len(batch):
            self._sink.write(batch, results, alarms)
        if live:
            self._sink.wait()

    def _finish(self, target: str | None) -> None:
        """Draw the plot. Fail for too many bad rows, unless a signal cut the input short."""
        if self._plot:
            save_plot(rw.plot.report(self._history, name=target or "reading"), self._plot)
        if not self._signals:
            self._inspector.enforce(self._settings.max_bad)

    def close(self) -> None:
        if self._sink:
            self._sink.close()
