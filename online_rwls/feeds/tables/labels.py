"""The names of sensors and devices."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from online_rwls.feeds.origins.lines import split_lines
from online_rwls.feeds.request import Note, Topics
from online_rwls.feeds.text import codepage, strings
from online_rwls.feeds.text.names import folded

MAX_LABEL = 1000
_REMEMBERED = 1 << 17


class Labels(dict[str, str]):
    """Maps a cell to its label, or to "" if it has none. "NA" is a label like any other."""

    def __init__(self, role: str, name: str, code_page: str, na: Sequence[str], note: Note) -> None:
        self._role, self._name = role, name
        self._code_page = code_page
        self._na = na
        self._note = note
        self._spellings: dict[str, str] = {}
        self._topics = Topics()

    def read(self, cells: pa.Array | list[str], problems: dict[int, str]) -> np.ndarray:
        """The labels of a column. A row that has none gets its problem noted."""
        codes: Any = slice(None)
        if not isinstance(cells, list):
            different, codes = strings.distinct(cells)
            cells = split_lines(b"\n".join([*different, b""]))
        labels = np.fromiter(map(self.__getitem__, cells), object, len(cells))
        lengths = np.fromiter(map(len, labels), np.int64, len(labels))[codes]
        labels = labels[codes]
        for row in np.flatnonzero((lengths == 0) | (lengths > MAX_LABEL)).tolist():
            fault = f"longer than {MAX_LABEL} characters" if lengths[row] else "missing"
            problems.setdefault(row, f"the {self._role} in column {self._name!r} is {fault}")
            labels[row] = ""
        return labels

    def __missing__(self, cell: str) -> str:
        if codepage.has_stray_bytes(cell) and self._topics.is_new("code page"):
            self._note(codepage.advice(cell, self._code_page))
        text = codepage.repaired(cell, self._code_page).strip().strip("\0\ufeff").strip()
        label = "" if text in self._na else unicodedata.normalize("NFC", text)
        if len(cell) > MAX_LABEL:
            return label
        if len(self) >= _REMEMBERED:
            self.clear()
            self._spellings.clear()
        twin = self._spellings.setdefault(folded(label).rstrip("."), label)
        if twin != label and self._topics.is_new("twin"):
            self._note(f"{twin!r} and {label!r} in column {self._name!r} count as different labels")
        self[cell] = label
        return label
