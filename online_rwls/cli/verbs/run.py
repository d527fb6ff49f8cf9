"""`online-rwls run`: read, predict, learn, write, and now and then save."""

import os
import warnings
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

import online_rwls as rw
from online_rwls.cli.console import Console
from online_rwls.cli.flags.paths import check_paths
from online_rwls.cli.flags.settings import DEFAULT_LEVEL, Settings
from online_rwls.cli.flags.wording import in_flags
from online_rwls.cli.flow import batches, timeline
from online_rwls.cli.flow.answering import Answering
from online_rwls.cli.flow.checkpoint import Checkpoint, Saver, locked
from online_rwls.cli.flow.misalignment import Misalignment
from online_rwls.cli.flow.sink import Sink
from online_rwls.cli.flow.streaming import caught_signals, read_input
from online_rwls.feeds.bookmark import Bookmark
from online_rwls.feeds.derived import Derived
from online_rwls.feeds.feed import Feed
from online_rwls.feeds.origins.source import Source
from online_rwls.feeds.output import RESULTS
from online_rwls.feeds.request import FeedError, UnknownColumn
from online_rwls.feeds.row_batch import Batch
from online_rwls.model.text import counted
from online_rwls.persist.container import PATIENCE, HeldOpen

_ROWS_TO_WORRY = 10  # of a live feed that has taught nothing


def run_stream(
    file: str,
    settings: Settings,
    follow: bool,
    state: str | None,
    output: str | None,
    plot: str | None,
) -> None:
    check_paths([file], state=state, output=output, plot=plot)
    console = Console()
    with ExitStack() as stack:
        signals = stack.enter_context(caught_signals())
        stack.enter_context(console.explaining())
        # The notes on the order of the times say the same, and name the rows.
        warnings.filterwarnings("ignore", "some rows were skipped for their time")
        saver = stack.enter_context(locked(state)) if state else None
        run = stack.enter_context(closing(_Run(settings, saver, output, plot, console, signals)))
        try:
            read_input(file, follow, run.read, console)
        except (FeedError, BrokenPipeError):  # what came before is sound, and is kept
            run.save()
            raise
        run.save()
        run.report()


class _Run(Answering):
    """Keeps the model, its bookmark and the output in step, so that any checkpoint is whole."""

    def __init__(
        self,
        settings: Settings,
        saver: Saver | None,
        output: str | None,
        plot: str | None,
        console: Console,
        signals: list[int],
    ) -> None:
        super().__init__(output, plot, console, signals)
        self._saver = saver
        self._misalignment = Misalignment(self._console.note)
        self._findings: timeline.Findings = {}
        self._feed: Feed | None = None
        self._bookmark: Bookmark | None = None
        self._unsaved = False
        self._complete_rows = 0

        self._now = Checkpoint()
        self._resumed = saver is not None and os.path.exists(saver.path)
        if saver and self._resumed:
            try:
                self._now = Checkpoint.load(saver.path)
            except ValueError as error:
                raise ValueError(f"{error}; it was left as it is") from None
            settings = settings.resuming(self._now.model, self._now.settings, saver.path)
            self._now.check_extras(settings, saver.path)
        settings.check(self._resumed)
        if not self._resumed:
            self._now.model = settings.new_model()
        level = settings.level or DEFAULT_LEVEL
        self._settings = replace(settings, level=level)
        self._now.tally.use_level(level)
        self._now.tally.use_age(settings.ahead or 1)

    def read(self, source: Source) -> None:
        self._resumed = self._resumed or self._sink is not None
        feed = self._feed = self._open(source)
        derived = Derived(self._settings.items, feed)
        self._settings = self._settings.with_inputs(feed.numbers, derived, self._console.note)
        self._begin(feed, source)
        self._now.target_heading = feed.headings.get(str(self._settings.target))
        self._answer_all(source, feed, derived)

    def _open(self, source: Source) -> Feed:
        request = self._settings.request(self._resumed)
        bookmarks = self._now.bookmarks if self._saver else None
        try:
            return self._feed_of(source, request, self._settings.items, bookmarks)
        except UnknownColumn as error:
            if self._saver and self._resumed and error.name == self._settings.target:
                raise FeedError(f"{error}. {self._apply_hint()}") from None
            raise

    def _apply_hint(self) -> str:
        state = self._saver.path if self._saver and self._resumed else "STATE"
        return f"To predict without readings to learn from, use `online-rwls apply {state} FILE`"

    def _begin(self, feed: Feed, source: Source) -> None:
        """Take up the model and the output where this input left them."""
        now, settings = self._now, self._settings
        marks = [now.output]
        self._bookmark = feed.recognised
        if feed.recognised and feed.resumed_at:
            self._console.note(f"resuming after {feed.where(feed.resumed_at.line)}")
            if feed.resumed_at is not feed.recognised:
                if now.undo and feed.recognised is now.bookmarks[-1]:
                    now.roll_back()
                    marks.insert(0, now.output)
                else:
                    self._console.note("the next line was learned once while it was incomplete")
                self._move_bookmark(feed.resumed_at)
        else:
            now.timeline.begin_input()
            if now.bookmarks and source.is_file and self._sink is None:
                blind = "" if settings.time else " (only with --time is an overlap noticed)"
                self._console.note(
                    f"{source.name} is new to this state; learning it from its start{blind}"
                )
        if settings.max_keys:
            now.model.max_keys = settings.max_keys
        if self._sink is None:
            self._sink = Sink(self._output, feed, list(filter(None, marks)), bool(settings.alarms))
            # The state must know of a new output file before that holds anything.
            self._unsaved = self._resumed
            self.save()
            self._sink.begin()
            self._unsaved = self._resumed
            if self._plot:
                self._history = rw.plot.History(now.model)
                self._history._ahead = now.tally.ahead

    def _answer(self, batch: Batch, feed: Feed, live: bool) -> None:
        now, settings = self._now, self._settings
        if batch.unfinished and batch.bookmark:
            self._mark_output()
            now.prepare_undo()
        elif len(batch) or batch.bookmark:
            now.undo = None

        batch = self._in_order(batch)
        good = batches.good_rows(batch, settings)
        results = np.full((len(RESULTS), len(batch)), np.nan)
        events = []
        for piece in self._history._pieces(good) if self._history else [good]:
            events += (found := batches.learn(now.model, batch, settings, piece, results))
            if self._history:
                batches.remember(self._history, batch, settings, piece, results, found)
        self._count(batch, good, results)
        self._misalignment.see(batch, settings, good)
        if batch.bookmark:
            self._move_bookmark(batch.bookmark)
        self._unsaved = True
        self._record(batch, feed, live, results, events)
        if live:
            self._note_order()
            if self._inspector.rows >= _ROWS_TO_WORRY and not now.model.n_seen:
                self._console.note_once("no lesson", f"nothing is learned so far: {self._cause()}")

    def _in_order(self, batch: Batch) -> Batch:
        """Follow the rows' times. With --skip-seen, the batch without those that are old."""
        if batch.seconds is None:
            return batch
        rows = batches.good_rows(batch, self._settings)
        rows = rows[~np.isnan(batch.seconds[rows])]
        columns = [batch.texts[role][rows] for role in ("key", "sensor") if role in batch.texts]
        labels = list(map(timeline.JOINT.join, zip(*columns, strict=True))) if columns else None
        complete = batches.is_complete(batch, self._settings)[rows]
        keys = columns[0] if "key" in batch.texts else None
        self._now.timeline.note_spacing(batch.seconds[rows], keys)
        old = self._now.timeline.old_rows(
            batch.seconds[rows], labels, complete, batch.lines[rows], self._findings
        )
        if not (self._settings.skip_seen and old.any()):
            return batch
        return batch.without(rows[old])

    def _count(self, batch: Batch, good: np.ndarray, results: np.ndarray) -> None:
        tally, y = self._now.tally, batch.numbers[str(self._settings.target)]
        n_complete = int(batches.is_complete(batch, self._settings)[good].sum())
        self._complete_rows += n_complete
        tally.complete_rows += n_complete
        if tally.ahead == 1:
            tally.score_last_reading(y, results, batch.texts.get("key"))

    def _note_order(self) -> None:
        for kind, (count, line) in self._findings.items():
            assert self._feed
            where, skipped = self._feed.where(line), bool(self._settings.skip_seen)
            self._console.note_once(
                kind, timeline.in_words(kind, counted(count, "row"), where, skipped)
            )

    def _move_bookmark(self, bookmark: Bookmark) -> None:
        self._now.move_bookmark(self._bookmark, bookmark)
        self._bookmark = bookmark

    def _mark_output(self) -> None:
        assert self._sink
        self._now.output = self._sink.mark() or self._now.output

    def _between_batches(self) -> None:
        try:
            if self._saver and self._saver.is_due():
                self.save(patience=0.0)
        except HeldOpen as error:
            note = f"{error.filename} cannot be saved for now, as {error.strerror}; going on"
            self._console.note_once("held open", note)

    def save(self, patience: float = PATIENCE) -> None:
        # A new state that has learned nothing would only pin down a mistyped flag.
        if self._saver and self._sink and self._unsaved and (self._resumed or self._has_learned()):
            self._mark_output()
            self._now.settings = self._settings.to_record()
            self._saver.save(self._now, patience)
            self._unsaved = False

    def _has_learned(self) -> bool:
        return bool(self._now.model.n_seen) and (self._resumed or self._complete_rows > 0)

    def _cause(self) -> str:
        if self._complete_rows:
            return f"the model could use none of the {self._complete_rows:,} complete rows"
        weight = self._settings.weight
        return self._inspector.why_no_row_is_complete(self._settings.needed, weight)

    def report(self) -> None:
        if self._sink is None:
            return
        self._inspector.conclude(self._settings.max_bad)
        self._note_order()
        self._misalignment.conclude(self._settings)
        if not self._has_learned() and not self._signals:
            unread = self._inspector.lacks(str(self._settings.target))
            hint = f". {self._apply_hint()}" if unread else ""
            raise ValueError(f"nothing was learned: {self._cause()}{hint}")
        if (self._inspector.rows or self._inspector.left_out) and not self._complete_rows:
            self._console.note(f"nothing new was learned: {self._cause()}")
        self._now.model._backtest = None  # the tally has its error, and that of earlier runs too
        figures = self._now.tally.summary(left_out=self._inspector.left_out)
        self._console.say(f"{in_flags(self._now.model.summary())}\n\n{figures}")
        self._finish(self._settings.target)
