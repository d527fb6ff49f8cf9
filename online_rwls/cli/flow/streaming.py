"""Following an input, batch by batch, until told to stop."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from online_rwls.cli.console import Console
from online_rwls.feeds.feed import Feed
from online_rwls.feeds.origins.ahead import read_ahead
from online_rwls.feeds.origins.source import Replaced, Source, opened
from online_rwls.feeds.row_batch import Batch
from online_rwls.feeds.tables.detection import Stopped

# SIGBREAK is Ctrl-Break, the one request to stop that Windows can send to a single program.
_STOPS = [getattr(signal, s) for s in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, s)]


@contextmanager
def caught_signals() -> Iterator[list[int]]:
    """Note a signal, to stop between batches. A second one ends the process at once."""
    caught: list[int] = []

    def handle(number: int, _: object) -> None:
        caught.append(number)
        signal.signal(number, signal.SIG_DFL)

    before = {number: signal.signal(number, handle) for number in _STOPS}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if caught:
        sys.exit(128 + caught[0])


def read_input(file: str, follow: bool, read: Callable[[Source], None], console: Console) -> None:
    """Call `read` on the input, and again whenever a followed file is replaced."""
    while True:
        with opened(file, follow) as source:
            try:
                with suppress(Stopped):
                    read(source)
                return
            except Replaced:
                if not follow:
                    raise
                console.note(f"{file} was replaced; reading the new file")


@contextmanager
def incoming(
    feed: Feed, source: Source, console: Console, rows_on_screen: bool = False
) -> Iterator[Iterator[Batch | None]]:
    """The feed's batches under a progress bar. A file is read a little ahead, in a thread."""
    batches = feed.batches() if source.live else read_ahead(feed.batches())

    def advancing() -> Iterator[Batch | None]:
        for batch in batches:
            yield batch
            console.advance(source)

    with console.progress(source, rows_on_screen), closing(batches):
        yield advancing()
