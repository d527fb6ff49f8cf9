"""Whole lines from any stream of bytes.

The lines are the same however the bytes were packed, encoded or cut into chunks, and each ends
in one line feed. Positions in a feed count these bytes, not those of the file.
"""

import codecs
import time
from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from online_rwls.feeds.origins import documents
from online_rwls.feeds.origins.source import Chunks, Source, gunzipped, with_head
from online_rwls.feeds.request import FeedError, Note, Request
from online_rwls.feeds.text.codepage import as_bytes

MAX_LINE = 1 << 20
TOO_LONG = f"the line is longer than the limit of {MAX_LINE:,} bytes"

_MAX_LOOKAHEAD = 16 << 20
_MAX_WAIT_SECONDS = 0.3
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_UNSUPPORTED = {
    b"\xfd7zX": "compressed with xz; pipe it through xzcat",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it through zstdcat",
    b"BZh9": "compressed with bzip2; pipe it through bzcat",
    b"\x89RWL": "a saved model; `online-rwls show` prints it",
}


class Block(NamedTuple):
    """Whole lines, or nothing if the source is idle."""

    data: bytes
    unfinished: bool = False  # the input's last line, whose line end we supplied


def split_lines(data: bytes) -> list[str]:
    """The lines of a block. Bytes that are not UTF-8 are kept for `codepage.repaired`."""
    return data.decode("utf-8", "surrogateescape").split("\n")[:-1]


def is_too_long(line: str) -> bool:
    return len(line) > MAX_LINE // 4 and len(as_bytes(line)) > MAX_LINE


class Lines:
    """A queue of blocks that can be looked into without taking from it."""

    def __init__(self, source: Source, request: Request, note: Note = lambda _: None) -> None:
        self.container = "text"  # or "parquet", "workbook" or "document", once that is known
        self.ended = False
        self.partial = b""  # a line that waits for its end
        self.source = source
        self._queue: deque[Block] = deque()
        self._failure: Exception | None = None
        self._looked_for = 0.0
        self._blocks = self._whole_lines(self._text(request, note))

    def take(self) -> Block | None:
        """The next block, or None at the end."""
        self._looked_for = 0.0
        if self._queue:
            return self._queue.popleft()
        block = self._pull()
        if self._failure:
            raise self._failure
        return block

    def put_back(self, *blocks: Block) -> None:
        self._queue.extendleft(reversed([block for block in blocks if block.data]))

    def has_queue(self) -> bool:
        return bool(self._queue)

    def upcoming(self) -> Iterator[Block]:
        """The blocks that `take` will give next, as far as they are at hand."""
        index = size = 0
        while size < _MAX_LOOKAHEAD:
            if index == len(self._queue) and not self._look_further():
                return
            block = self._queue[index]
            index, size = index + 1, size + len(block.data)
            yield block

    def _look_further(self) -> bool:
        while self.source.is_file or self._looked_for < _MAX_WAIT_SECONDS:
            start = time.monotonic()
            block = self._pull()
            self._looked_for += time.monotonic() - start
            if block and block.data:
                self._queue.append(block)
                return True
            if block is None or self.source.idle:
                break
        self._looked_for = float("inf")
        return False

    def _pull(self) -> Block | None:
        try:
            block = next(self._blocks, None)
        except Exception as error:  # raised by take(), once the lines before it are used
            self._failure = error
            return None
        self.ended = block is None
        return block

    def _text(self, request: Request, note: Note) -> Chunks:
        # The converters are imported on use: their libraries are slow to load.
        head, chunks = yield from with_head(self.source.chunks())
        if head.startswith(b"\x1f\x8b"):
            head, chunks = yield from with_head(gunzipped(chunks))
        if head in _UNSUPPORTED:
            raise FeedError(f"this is {_UNSUPPORTED[head]}")
        if head == b"PAR1":
            from online_rwls.feeds.origins import parquet

            self.container = "parquet"
            yield from parquet.as_csv(self.source, chunks, request)
            return
        if head in _WORKBOOKS:
            from online_rwls.feeds.origins import workbook

            self.container = "workbook"
            yield from workbook.as_csv(self.source, chunks, request, note)
            return
        if encoding := _marked_encoding(head) or request.encoding:
            chunks = _as_utf8(chunks, encoding)
        else:
            chunks = chain([next(chunks).removeprefix(codecs.BOM_UTF8)], chunks)
        wanted = (*request.named, *request.optional)
        is_document, chunks = yield from documents.recognised(_unix_line_ends(chunks), wanted)
        if is_document:
            self.container = "document"
            chunks = documents.Document(chunks, wanted).as_lines()
        yield from chunks

    def _whole_lines(self, chunks: Chunks) -> Iterator[Block]:
        """Cut at line ends. A line is cut off just past the limit, and its rest is not kept."""
        discarding = False
        for chunk in chunks:
            if not chunk:
                yield Block(b"")
            for start in range(0, len(chunk), MAX_LINE):
                piece = chunk[start : start + MAX_LINE]
                first_end = piece.find(b"\n")
                rest_of_line = len(piece) if first_end < 0 else first_end
                if not discarding and len(self.partial) + rest_of_line > MAX_LINE:
                    line, self.partial = (self.partial + piece)[: MAX_LINE + 1], b""
                    discarding = True
                    yield Block(line + b"\n")
                if discarding:
                    piece, discarding = piece[rest_of_line + 1 :], first_end < 0
                end = piece.rfind(b"\n") + 1
                if end:
                    data, self.partial = self.partial + memoryview(piece)[:end], piece[end:]
                    yield Block(data)
                else:
                    self.partial += piece
                    yield Block(b"")  # an endless line must not block a request to stop
        if self.partial:
            line, self.partial = self.partial, b""
            yield Block(line + b"\n", unfinished=True)


def _marked_encoding(head: bytes) -> str | None:
    """A wide encoding, known by its byte-order mark or by the zeros around two ASCII letters."""
    if head in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    shape = "".join("x" if byte else "0" for byte in head)
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(shape)


def _as_utf8(chunks: Chunks, encoding: str) -> Chunks:
    if codecs.lookup(encoding).name == "utf-8":
        encoding = "utf-8-sig"
    decoder = codecs.getincrementaldecoder(encoding)("backslashreplace")
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode("utf-8", "backslashreplace")
    except UnicodeError as error:
        raise FeedError(f"the text is not {encoding}: {error}") from None
    # Half a character at the very end is left for the run that finds the rest of it.


def _unix_line_ends(chunks: Chunks) -> Chunks:
    after_return = False
    for chunk in chunks:
        if chunk:
            # A carriage return ends its line at once; the line feed may be a chunk behind.
            skip, after_return = after_return and chunk.startswith(b"\n"), chunk.endswith(b"\r")
            if skip:
                chunk = chunk[1:]
            if b"\r" in chunk:
                chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield chunk
