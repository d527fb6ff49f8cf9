"""Numbers as people write them.

Most spellings have one reading. "1,234" and "1.234" have two, so each column keeps to the decimal
mark that it first showed, and a value that breaks it is a bad row, never another number.
The same holds for a unit after the number.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from online_rwls.feeds.request import Ambiguous, BadValue, Note, shown
from online_rwls.feeds.text.codepage import WESTERN, repaired

Ahead = Callable[[], Iterable[Sequence]]  # gives the cells of the rows from here on

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "+nan"}
    | {"null", "none", "nil", "missing", "undefined", "\\n", "nat", "unknown", "unavailable"}
    | {"no data", "nodata", "no_data", "no value", "no reading", "not available", "not measured"}
    | {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
    | {"#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
    | {"1.#inf", "-1.#inf", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
)
UNSETTLED = "?"  # the mark of a column whose rows in sight did not show one
ROWS_IN_SIGHT = 1000

_MARK_NAMES = {".": "point", ",": "comma"}
_TRUTHS = {"true": 1.0, "false": 0.0}
_C_NAN = re.compile(r"[+-]?nan\(\w*\)", re.ASCII)
# Not NFKC, which would turn 10² into 102.
_TYPOGRAPHY = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−–’\u00a0\u202f\u2009", "--'   ", "\ufeff\u200e\u200f"
)
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}", re.ASCII)
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9](?:\d?\d?([{other} '])\d{{3}}(?:\1\d{{3}})*{lakhs})(?:[{mark}]\d*)?", re.ASCII
    )
    for mark, other, lakhs in ((".", ",", r"|\d?(?:,\d\d)+,\d{3}"), (",", ".", ""))
}
# A digit inside a unit is a power, as in mg/m3 or m s-1, so 0x10 and 1d3 are not numbers with one.
_WITH_UNIT = re.compile(
    r"([+-]?[.,]?\d[\d.,' ]*?(?:[eE][+-]?\d+)?) ?"
    r"((?![eE]$|[²³¹])(?:[^\W\d_]|[%‰°℃℉/])(?:[^\W\d]|[%°/·*^() -]|(?<=[ms^-])[1-4](?!\d)){0,19})"
)
_MAX_DIGITS = 400  # for the patterns that backtrack. A plain number may be longer, as in Arrow.
_VOTES = 5


def readings(text: str) -> dict[str, float]:
    """The value of some text under each decimal mark that allows it."""
    text = text.translate(_TYPOGRAPHY).strip()
    if text.lower() in _TRUTHS:
        return dict.fromkeys(".,", _TRUTHS[text.lower()])
    values = {}
    for mark, other in (".,", ",."):
        if _PLAIN[mark].fullmatch(text):
            values[mark] = float(text.replace(",", "."))
        elif len(text) <= _MAX_DIGITS and _GROUPED[mark].fullmatch(text):
            values[mark] = float(re.sub(f"[{other} ']", "", text).replace(",", "."))
    return values


def value_of(text: str) -> float:
    """That of a text which `is_number`. Where it has two, the one with a decimal point."""
    return next(iter(readings(text).values()))


def as_text(number: float) -> str:
    """In the fewest digits that identify it, and without a point if it is whole."""
    return repr(number).removesuffix(".0")


def split_unit(text: str) -> tuple[str, str]:
    """A number and the unit after it; else the text as it is, and no unit."""
    match = len(text) <= _MAX_DIGITS and _WITH_UNIT.fullmatch(
        repaired(text, WESTERN).translate(_TYPOGRAPHY).strip()
    )
    if match and readings(match[1]):
        return match[1], unicodedata.normalize("NFKC", match[2]).replace("° ", "°")
    return text, ""


def is_missing(cell: object, na: Sequence[str] = ()) -> bool:
    if not isinstance(cell, str):
        return cell is None
    text = cell.translate(_TYPOGRAPHY).strip()
    return text.lower() in MISSING or text in na or bool(_C_NAN.fullmatch(text.lower()))


def is_number(cell: object) -> bool:
    return bool(readings(cell)) if isinstance(cell, str) else isinstance(cell, int | float)


def is_quantity(cell: object) -> bool:
    """Whether a cell is a number, with or without a unit."""
    return is_number(split_unit(cell)[0] if isinstance(cell, str) else cell)


def sentinels(na: Iterable[str]) -> list[float]:
    """The numbers that stand for "missing", so that --na -200 also matches -200,0."""
    values = []
    for text in na:
        with suppress(ValueError):
            values.append(float(text.replace(",", ".")))
    return values


class Numbers:
    """Reads the number columns of one input, and remembers each column's decimal mark and unit."""

    def __init__(
        self,
        names: Sequence[str],
        marks: list[str],
        delimiter: str,
        na: Sequence[str],
        note: Note,
        units: list[str | None] | None = None,
    ) -> None:
        self.marks = marks  # "" until the column has shown one
        self.units = units or [None] * len(names)  # None before the first value, "" for no unit
        self._names = names
        self._delimiter = delimiter
        self._na, self._sentinels = na, sentinels(na)
        self._note = note

    def read(self, column: int, cell: object, ahead: Ahead) -> float:
        """One value; NaN if it is missing."""
        if not isinstance(cell, str):
            return self._from_json(column, cell)
        mark = self.marks[column]
        routine = len(cell) <= _MAX_DIGITS and self.units[column] == ""
        if routine and mark in _PLAIN and _PLAIN[mark].fullmatch(cell) and cell not in self._na:
            return float(cell if mark == "." else cell.replace(",", "."))
        if is_missing(cell, self._na):
            return math.nan
        unit = ""
        if not (values := readings(cell)):
            cell, unit = split_unit(cell)
            if not unit:
                raise BadValue(f"{self._about(column, cell)} is not a number")
            values = readings(cell)
        if unit != self.units[column] and any(map(math.isfinite, values.values())):
            self._check_unit(column, cell, unit, ahead)
        if mark not in _PLAIN:
            if values.get(".") == values.get(","):
                return values["."]
            mark = next(iter(values)) if len(values) == 1 else self._settle(column, cell, ahead)
            self.marks[column] = mark
        if mark not in values:
            raise BadValue(
                f"{self._about(column, cell)} is not a number with a decimal {_MARK_NAMES[mark]}, "
                "which this column uses (--decimal sets the mark)"
            )
        return values[mark]

    def blank_missing(self, values: np.ndarray) -> None:
        """Put NaN in place of infinities, and of the numbers that mean "missing"."""
        values[np.isinf(values)] = np.nan
        for sentinel in self._sentinels:
            values[values == sentinel] = np.nan

    def _check_unit(self, column: int, number: str, unit: str, ahead: Ahead) -> None:
        """Hold a column to one unit. Even a bare number may be on another scale: 950, 1.2 K."""
        values = set(readings(number).values())
        if self.units[column] is None:
            # One garbled first value must not make bad rows of all the others.
            cells = (row[column] for row in islice(ahead(), ROWS_IN_SIGHT)) if unit else ()
            later = (split_unit(str(cell))[1] for cell in cells if is_quantity(cell))
            self.units[column] = Counter([unit, *islice(later, 1, _VOTES)]).most_common(1)[0][0]
        usual = self.units[column]
        if unit != usual and not values & {*self._sentinels} and (unit or any(values)):
            about = self._about(column, f"{number} {unit}".strip())
            raise BadValue(
                f"{about} is not in {usual}, as the rest of the column is"
                if usual
                else f"{about} is not a number like the rest of the column, which has no unit"
            )

    def _from_json(self, column: int, cell: object) -> float:
        if cell is None:
            return math.nan
        if isinstance(cell, int | float):
            with suppress(OverflowError):
                if self.units[column] is None:
                    self.units[column] = ""
                return float(cell)
        raise BadValue(f"{self._about(column, cell)} is not a number")

    def _settle(self, column: int, cell: str, ahead: Ahead) -> str:
        """Choose a mark by the column's later rows, else the other columns, else by custom."""
        written = "." if "." in cell else ","
        if self.marks[column] != UNSETTLED:
            self.marks[column] = UNSETTLED
            if mark := _vote(row[column] for row in islice(ahead(), ROWS_IN_SIGHT)):
                return mark
            mark = next((mark for mark in (written, ".", ",") if mark in self.marks), "")
            mark = mark or _vote(cell for row in islice(ahead(), ROWS_IN_SIGHT) for cell in row)
            if not mark and (written == "." or self._delimiter == ";"):
                mark = written
            if mark:
                if not (mark == written == "." and self._delimiter != ";"):
                    self._note(
                        f"{self._about(column, cell)} is ambiguous and was read as "
                        f"{readings(cell)[mark]:.15g}; --decimal point or comma settles it"
                    )
                return mark
        values = readings(cell)
        raise Ambiguous(
            f"{self._about(column, cell)} is ambiguous: pass --decimal point for "
            f"{values['.']:.15g} or --decimal comma for {values[',']:.15g}"
        )

    def _about(self, column: int, cell: object) -> str:
        return f"{shown(cell)} in column {self._names[column]!r}"


def _vote(cells: Iterable[object]) -> str:
    """The mark of most of the first few cells that allow only one."""
    allowed = (readings(split_unit(cell)[0]) for cell in cells if isinstance(cell, str))
    votes = Counter(islice((next(iter(one)) for one in allowed if len(one) == 1), _VOTES))
    return votes.most_common(1)[0][0] if votes else ""
