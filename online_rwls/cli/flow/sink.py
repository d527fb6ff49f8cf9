"""Where the records go: standard output, or a file that a rerun can continue."""

import os
import stat
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from online_rwls.cli.process import is_broken_pipe
from online_rwls.feeds import output
from online_rwls.feeds.feed import Feed
from online_rwls.feeds.request import Request
from online_rwls.feeds.row_batch import Batch
from online_rwls.feeds.text import strings

Mark = dict[str, Any]  # how much of the output belongs to a checkpoint


def _copied_columns(request: Request, added: Sequence[str]) -> dict[str, tuple[bool, str]]:
    """For each name in the output: whether it is kept, and its column or else its role."""
    sources = {"time": " ".join(request.time), **request.labels}
    copied = {role: (False, role) for role in ("time", "key", "sensor") if sources.get(role)}
    for column in request.keep:
        name = column
        # A role's own column is not written twice. Any other gives way, so that names stay unique.
        if sources.get(name, "").casefold() != name:
            while name in (*copied, *added) or (name != column and name in request.keep):
                name = f"input_{name}"
        copied[name] = True, column
    return copied


class Sink:
    """Writes the records of each batch, and buffers nothing.

    `marks` say what the state has written before. A file that starts with that is continued from
    there, which drops the records of rows that a kill made the state forget.
    """

    def __init__(
        self, path: str | None, feed: Feed, marks: Sequence[Mark], has_alarms: bool = False
    ) -> None:
        self._name = path or "standard output"
        suffix = Path(path or "").suffix.lower()
        self._json = {".csv": False, ".jsonl": True, ".ndjson": True}.get(suffix, feed.is_json)
        self._kept = feed.request.keep
        added = [*output.RESULTS, *[output.ALARM] * has_alarms]
        self._copied = _copied_columns(feed.request, added)
        self._header = b"" if self._json else output.csv_header([*self._copied, *added])
        self._length = self._crc = 0
        self._path = path
        self._worker = ThreadPoolExecutor(1)
        self._pending: Future[None] | None = None
        self._is_file = False
        self._file: BinaryIO = sys.stdout.buffer
        if path is not None:
            if marks and os.path.isfile(path) and os.path.getsize(path):
                self._continue(path, marks)
            self._file = open(path, "ab", buffering=0)  # noqa: SIM115 - closed by close()
            self._is_file = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)

    def with_same_columns(self, request: Request) -> Request:
        """The request for a file that replaces the first, and must fill the same output."""
        spare = (*request.spare, *(name for name in self._kept if name not in request.named))
        return replace(request, keep=self._kept, keep_all=False, spare=spare)

    def _continue(self, path: str, marks: Sequence[Mark]) -> None:
        fitting = (one for one in marks if _crc_of_start(path, one["length"]) == one["crc32"])
        if (mark := next(fitting, None)) is None:
            raise ValueError(
                f"{path} is not the output that this state last wrote, so it was left as it is; "
                "move it away or name a new --output"
            )
        self._length, self._crc = mark["length"], mark["crc32"]
        if self._length and mark["json"] != self._json:
            raise ValueError(f"{path} holds records in another format; name a new --output")
        if self._length and _crc_of_start(path, len(self._header)) != zlib.crc32(self._header):
            raise ValueError(f"{path} holds records with other columns; name a new --output")

    @property
    def is_terminal(self) -> bool:
        return self._file.isatty()

    def begin(self) -> None:
        if self._is_file:
            self._file.truncate(self._length)
        if not self._length:
            self._write(self._header)

    def write(self, batch: Batch, results: np.ndarray, alarms: np.ndarray | None = None) -> None:
        """Start writing a batch. That takes as long as learning the next, so the two overlap."""
        spell = output.as_json_lines if self._json else output.as_csv
        copied = {name: _column(batch, *source) for name, source in self._copied.items()}
        self.wait()
        self._pending = self._worker.submit(lambda: self._write(spell(copied, results, alarms)))

    def wait(self) -> None:
        """Return when everything is written, or raise what went wrong."""
        pending, self._pending = self._pending, None
        if pending:
            pending.result()

    def _write(self, data: bytes) -> None:
        _write_all(self._file, self._name, data)
        if self._is_file:
            self._length, self._crc = self._length + len(data), zlib.crc32(data, self._crc)

    def mark(self) -> Mark | None:
        """What has been written, once it is safely on the disk."""
        with suppress(BrokenPipeError):  # the rows are learned, even if nobody reads on
            self.wait()
        if not self._is_file:
            return None
        os.fsync(self._file.fileno())
        return {"length": self._length, "crc32": self._crc, "json": self._json}

    def close(self) -> None:
        self._worker.shutdown()
        if self._path is not None:
            with suppress(BrokenPipeError):
                self._file.close()


@contextmanager
def written_whole(path: str | None) -> Iterator[Callable[[bytes], None]]:
    """A function that writes to a new file, or to standard output."""
    with ExitStack() as stack:
        file = stack.enter_context(open(path, "wb", buffering=0)) if path else sys.stdout.buffer
        yield lambda data: _write_all(file, path or "standard output", data)


def _write_all(file: BinaryIO, name: str, data: bytes) -> None:
    try:
        rest = memoryview(data)
        while rest:  # an unbuffered write may be partial
            rest = rest[file.write(rest) :]
        file.flush()
    except OSError as error:
        if is_broken_pipe(error):
            raise BrokenPipeError(*error.args) from None
        error.filename = name
        raise


def _column(batch: Batch, is_kept: bool, name: str) -> output.Column:
    if is_kept:
        return output.Verbatim(batch.kept[name])
    if name not in batch.texts:  # a later file lacks it
        return output.Verbatim(strings.from_texts([""] * len(batch)))
    if name == "time":
        return output.Verbatim(batch.texts[name], numeric=not batch.has_dates, harmless=True)
    return batch.texts[name]


def _crc_of_start(path: str, length: int) -> int | None:
    crc = 0
    with open(path, "rb") as file:
        while length:
            if not (chunk := file.read(min(length, 1 << 20))):
                return None
            crc, length = zlib.crc32(chunk, crc), length - len(chunk)
    return crc
