"""Everything that the command says on standard error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from online_rwls.cli.process import silence
from online_rwls.feeds.origins.source import Source
from online_rwls.feeds.request import Topics
from online_rwls.model.text import printable

_LONG_FILE = 4 << 20  # bytes
_MOST_BAD_ROWS_ON_SCREEN = 20


def escaped(text: str) -> str:
    """Lines of text, in which a user's labels cannot drive the terminal."""
    return "\n".join(map(printable, text.split("\n")))


class Console:
    """Notes, bad rows and the progress bar, kept from writing over each other."""

    def __init__(self) -> None:
        self._progress: Any = None
        self._bad_rows = 0
        self._topics = Topics()

    def say(self, text: str) -> None:
        if self._progress:
            self._progress.console.out(escaped(text), highlight=False)
        else:
            try:
                print(escaped(text), file=sys.stderr, flush=True)
            except OSError:  # losing the log must not stop the learning
                silence(sys.stderr)

    def note(self, text: str) -> None:
        self.say(f"note: {text}")

    def note_once(self, topic: str, text: str) -> None:
        if self._topics.is_new(topic):
            self.note(text)

    def bad_row(self, where: str, problem: str, live: bool) -> None:
        self._bad_rows += 1
        if live or self._bad_rows <= _MOST_BAD_ROWS_ON_SCREEN or not sys.stderr.isatty():
            self.say(f"bad row, {where}: {problem}")
        elif self._bad_rows == _MOST_BAD_ROWS_ON_SCREEN + 1:
            self.note("further bad rows are only counted; `2> log.txt` lists them all")

    @contextmanager
    def progress(self, source: Source, rows_on_screen: bool = False) -> Iterator[None]:
        """Show a bar, which `advance` moves, if a long file is read at a terminal."""
        if (source.size or 0) < _LONG_FILE or rows_on_screen or not sys.stderr.isatty():
            yield
            return
        from rich import console, progress

        with progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as self._progress:
            self._progress.add_task(printable(source.name)[-40:], total=source.size)
            try:
                yield
            finally:
                self._progress = None

    def advance(self, source: Source) -> None:
        if self._progress:
            self._progress.update(self._progress.task_ids[0], completed=source.position)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Say why there is a pause when numba compiles, and show warnings as plain notes."""
        from numba.core import event

        note = self.note

        class Listener(event.Listener):
            said = False

            def on_start(self, _: event.Event) -> None:
                if not self.said:
                    self.said = True
                    note("compiling for this machine, which takes a while on first use")

            def on_end(self, _: event.Event) -> None:
                pass

        with event.install_listener("numba:compile", Listener()), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            yield
