"""A JSON document, handed on as JSON Lines without being held in memory whole.

The rows are the objects of an array, which may lie inside an envelope as web services send it.
The standard decoder reads each value; this module only walks the brackets around them.
"""

import codecs
import json
import re
from collections.abc import Generator, Sequence
from contextlib import suppress
from itertools import chain, zip_longest
from typing import Any

from online_rwls.feeds.origins.source import Chunks
from online_rwls.feeds.request import FeedError, shown
from online_rwls.feeds.text import names
from online_rwls.feeds.text.codepage import as_bytes
from online_rwls.feeds.text.pairs import MAX_DEPTH, flattened, mended

_FIRST_LINE = 1 << 20
_LARGEST_VALUE = 64 << 20
_REMARKS = re.compile(rb"(?:\s|(?://|```)[^\n]*\n)*")
# An array of objects or arrays, or an object that goes on past its first line.
_START = re.compile(rb"\[\s*[\[{]|\{\s*\n|\{[^\n]*(?:[\[{] *\n|,\s*\n\s*\")")
_UNDECIDED = re.compile(rb"(?:\[\s*)?|[{/`][^\n]*|\{[^\n}]*,\s*")
_BLANKS = re.compile(r"(?:[\s,:\x1a]+|(?://|```)[^\n]*\n)*")
_CHANNEL_FIELD = re.compile(r"field\d")


def recognised(
    chunks: Chunks, wanted: Sequence[str]
) -> Generator[bytes, None, tuple[bool, Chunks]]:
    """Wait for as much as shows whether this is a document; return that and the whole stream."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) > _FIRST_LINE or not _UNDECIDED.fullmatch(_past_remarks(head)):
            break
        yield b""
    start, stream = _past_remarks(head), chain([head], chunks)
    if _START.match(start):
        return True, stream
    if not start.startswith(b"{"):
        return False, stream
    line = start.partition(b"\n")[0]
    if len(line) > _FIRST_LINE:
        return b"[" in line or line.count(b"{") > 1, stream
    with suppress(ValueError, RecursionError):
        return _is_envelope(json.loads(mended(line.decode("utf-8", "replace"))), wanted), stream
    return line == start.rstrip() and b"[{" in line, stream  # broken, and worth its error


def _past_remarks(head: bytes) -> bytes:
    return _REMARKS.sub(b"", head, count=1)


def _is_envelope(record: dict[str, Any], wanted: Sequence[str]) -> bool:
    """Whether the rows lie deeper, and this object is not one of them."""
    fields = flattened(record)
    plain = [name for name, value in fields.items() if not isinstance(value, list | dict)]
    if names.has_any(wanted, plain):
        return False
    lists = (value for value in fields.values() if isinstance(value, list))
    return bool(_columns(record, wanted)) or any(one and isinstance(one[0], dict) for one in lists)


def _columns(record: dict[str, Any], wanted: Sequence[str]) -> dict[str, list]:
    """A table stored column by column, or as a list of names beside a list of rows."""
    for node in (record, *flattened(record).values()):
        if not isinstance(node, dict):
            continue
        header, rows = node.get("columns"), node.get("data", node.get("values"))
        if isinstance(header, list) and isinstance(rows, list):
            cells = zip_longest(*(row for row in rows if isinstance(row, list)))
            return dict(zip(map(str, header), map(list, cells), strict=False))
        columns = {name: value for name, value in node.items() if isinstance(value, list)}
        inner = [value for value in node.values() if isinstance(value, dict)]
        if inner and len(inner) == len(node) and all(map(str.isdigit, inner[0])):  # as pandas does
            columns = {name: [cells.get(row) for row in inner[0]] for name, cells in node.items()}
        only_values = len(columns) == len(node) and not any(
            isinstance(cell, dict) for one in columns.values() for cell in one[:1]
        )
        if names.has_any(wanted, list(columns)) or (not wanted and only_values):
            return columns
    return {}


class Document:
    """Walks a document. Its steps are generators, which yield finished lines before they wait."""

    def __init__(self, chunks: Chunks, wanted: Sequence[str]) -> None:
        self._chunks, self._wanted = chunks, wanted
        self._characters = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._decoder = json.JSONDecoder(strict=False)
        self._text, self._at = "", 0
        self._lines: list[str] = []
        self._n_rows = 0
        self._aliases: dict[str, str] = {}
        self._passed_over: list[dict[str, Any]] = []

    def as_lines(self) -> Chunks:
        try:
            while bracket := (yield from self._peek()):
                before = self._n_rows
                if bracket == "[":
                    yield from self._array(inside=False)
                elif bracket == "{":
                    rest = yield from self._object(depth=0)
                    if self._n_rows == before:
                        self._without_array(rest)
                else:
                    yield from self._stray_line()
        except FeedError:
            yield self._flushed()
            raise
        yield self._flushed()

    def _stray_line(self) -> Generator[bytes, None, None]:
        """Hand on text between two documents, to be a bad row that does not end a live feed."""
        while "\n" not in self._text[self._at :] and len(self._text) - self._at < _FIRST_LINE:
            if not (yield from self._more()):
                break
        line = self._text[self._at :].partition("\n")[0]
        self._at += len(line)
        self._emit(None, line)

    def _without_array(self, record: dict[str, Any]) -> None:
        """An object that held no array of rows: it is a table of columns, or else one row."""
        if columns := _columns(record, self._wanted):
            rows = [dict(zip(columns, row, strict=True)) for row in zip_longest(*columns.values())]
        elif self._passed_over and not self._has_wanted(record):
            rows = self._passed_over  # so that the error about a name can list the near ones
        else:
            rows = [record]
        self._passed_over = []
        for row in rows:
            self._emit(row)

    def _object(self, depth: int) -> Generator[bytes, None, dict[str, Any]]:
        """Hand on the rows inside an object, and return the rest of it."""
        rest: dict[str, Any] = {}
        self._at += 1
        while (yield from self._peek("}")) != "}":
            name, _ = yield from self._value()
            if not isinstance(name, str):
                raise self._fault("a name in quotes was expected")
            bracket = yield from self._peek("}")
            if bracket == "{" and depth < MAX_DEPTH:
                rest[name] = yield from self._object(depth + 1)
                if name == "channel":  # ThingSpeak names its numbered fields here
                    self._aliases = {
                        key: alias
                        for key, alias in rest[name].items()
                        if _CHANNEL_FIELD.fullmatch(key) and key not in self._wanted
                    }
            elif bracket == "[":
                rest[name] = yield from self._array(inside=True)
            else:
                rest[name], _ = yield from self._value()
        self._at += 1
        return rest

    def _array(self, inside: bool) -> Generator[bytes, None, list]:
        """Hand on an array's rows. Inside an object, return instead what are not the rows."""
        others: list[Any] = []
        header: list[str] = []
        has_rows = not inside
        self._at += 1
        while (yield from self._peek("]")) != "]":
            value, text = yield from self._value()
            if isinstance(value, dict):
                has_rows = has_rows or self._has_wanted(value)
            if not has_rows:
                others.append(value)
            elif not isinstance(value, list):
                for earlier in others:
                    self._emit(earlier)
                others.clear()
                self._emit(value, text)
            elif value and isinstance(value[0], dict):  # a list of rows for each series
                for row in value:
                    self._emit(row)
            elif not header and all(isinstance(cell, str) for cell in value):
                header = value
            else:
                header = header or [f"column{index + 1}" for index in range(len(value))]
                self._emit(dict(zip(header, value, strict=False)))
        self._at += 1
        if len(others) > len(self._passed_over) and isinstance(others[0], dict):
            self._passed_over = others
        return others

    def _has_wanted(self, record: dict[str, Any]) -> bool:
        known = [str(self._aliases.get(name, name)) for name in flattened(record)]
        return names.has_any(self._wanted, known)

    def _emit(self, row: Any, text: str | None = None) -> None:
        if self._aliases and isinstance(row, dict):
            row, text = {str(self._aliases.get(key, key)): row[key] for key in row}, None
        self._lines.append(json.dumps(row) if text is None else text.replace("\n", " "))
        self._n_rows += 1

    def _peek(self, closing: str = "") -> Generator[bytes, None, str]:
        """The next character that matters; "" at the end, unless a bracket is still open."""
        while True:
            self._at = _BLANKS.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._text[self._at : self._at + 1] not in "/`" or "\n" in self._text[self._at :]:
                return self._text[self._at]
            if not (yield from self._more()):
                if closing:
                    raise self._fault(f"it ends before its {closing}, so it may be cut short")
                return ""

    def _value(self) -> Generator[bytes, None, tuple[Any, str]]:
        while True:
            reason = "it ends in mid-value, so it may be cut short"
            try:
                value, end = self._decoder.raw_decode(self._text, self._at)
                # A number at the end of the text so far may yet go on.
                if isinstance(value, dict | list | str) or self._text[end : end + 3].strip("eE.+-"):
                    start, self._at = self._at, end
                    return value, self._text[start:end]
            except json.JSONDecodeError as error:
                if (better := mended(rest := self._text[self._at :])) != rest:
                    self._text, self._at = better, 0
                    continue
                if "\n" in self._text[error.pos :] and "Unterminated" not in error.msg:
                    raise self._fault(error.msg) from None
                reason = f"{error.msg}; it may be cut short"
            except (ValueError, RecursionError):
                raise self._fault("a value is too large or too deeply nested") from None
            if len(self._text) - self._at > _LARGEST_VALUE or not (yield from self._more()):
                raise self._fault(reason)

    def _more(self) -> Generator[bytes, None, bool]:
        yield self._flushed()
        chunk = next(self._chunks, None)
        if chunk:
            self._text, self._at = self._text[self._at :] + self._characters.decode(chunk), 0
        return chunk is not None

    def _flushed(self) -> bytes:
        lines, self._lines = self._lines, []
        return as_bytes("\n".join([*lines, ""]))

    def _fault(self, reason: str) -> FeedError:
        near = " ".join(self._text[self._at : self._at + 200].split())
        where = f"after record {self._n_rows:,}" + (f", at {shown(near)}" if near else "")
        return FeedError(f"the JSON cannot be read {where}: {reason}")
