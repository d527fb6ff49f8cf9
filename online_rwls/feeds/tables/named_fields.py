"""Lines that name their own values, split into the cells that were asked for."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from online_rwls.feeds.origins.lines import TOO_LONG, is_too_long
from online_rwls.feeds.request import BadValue, Note, Request, Topics, shown
from online_rwls.feeds.tables.table import Record, is_blank, is_remark
from online_rwls.feeds.text import names
from online_rwls.feeds.text.codepage import WESTERN, advice, has_stray_bytes
from online_rwls.feeds.text.numbers import is_quantity
from online_rwls.feeds.text.pairs import parse_json, parse_pairs

PARSERS: dict[str, Callable[[str], dict[str, Any]]] = {"json": parse_json, "pairs": parse_pairs}

_MAX_SHAPES = 256


class NamedFields:
    """Splits lines into records. A field that a record lacks is missing."""

    held = 0  # a record never spans lines

    def __init__(self, syntax: str, request: Request, note: Note) -> None:
        self._parse = PARSERS[syntax]
        self._wanted = [*request.numbers, *request.texts, *request.extras]
        self._n_numbers, self._n_used = len(request.numbers), len(request.named)
        self._wants_every_number = request.discover and (
            request.averaging or request.listed is not None
        )
        self._note = note
        self._topics = Topics()
        self._keys_by_shape: dict[tuple[str, ...], list[str | None]] = {}

    def records(self, lines: Sequence[str], last: bool) -> Iterator[Record]:
        for index, line in enumerate(lines):
            try:
                if is_too_long(line):
                    raise BadValue(TOO_LONG)
                if line[:1] == "{" or not (is_blank(line, ",") or is_remark(line)):
                    yield index, self._cells(line)
            except BadValue as problem:
                yield index, problem

    def _cells(self, line: str) -> list[Any]:
        record = self._parse(line)
        if has_stray_bytes(line) and self._topics.is_new("code page"):
            self._note(advice(line, WESTERN))
        cells = [None if key is None else record[key] for key in self._keys(record)]
        for place in range(self._n_numbers, len(cells)):
            if place < self._n_used and isinstance(cells[place], list | dict):
                about = f"{shown(cells[place])} in column {self._wanted[place]!r}"
                raise BadValue(f"{about} is not a single value")
            cells[place] = _as_text(cells[place])
        return cells

    def _keys(self, record: dict[str, Any]) -> list[str | None]:
        shape = tuple(record)
        if shape not in self._keys_by_shape:
            if len(self._keys_by_shape) >= _MAX_SHAPES:
                self._keys_by_shape.clear()
            keys = self._keys_by_shape[shape] = self._matched(shape)
            for name in shape if self._wants_every_number else ():
                if name not in keys and is_quantity(record[name]) and self._topics.is_new("late"):
                    self._note(
                        f"the field {name!r} comes too late in the file to be found; "
                        "name it in --columns"
                    )
        return self._keys_by_shape[shape]

    def _matched(self, shape: tuple[str, ...]) -> list[str | None]:
        # Where "T" is absent, the field "t" that was also asked for must not stand in for it.
        own = names.claims(self._wanted[: self._n_used], shape)
        keys: list[str | None] = []
        for name in self._wanted:
            found = [shape[at] for at in names.candidates(name, shape) if at in own.get(name, [at])]
            if len(found) > 1:
                raise BadValue(f"{name!r} could mean the field {found[0]!r} or {found[1]!r}")
            keys.append(found[0] if found else None)
        return keys


def _as_text(value: Any) -> str:
    if isinstance(value, str):  # JSON can spell half a character, which no file can hold
        return value if value.isascii() else value.encode("utf-8", "backslashreplace").decode()
    if value is None or value != value:
        return ""
    return json.dumps(value).removesuffix(".0")
