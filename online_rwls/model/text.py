"""Tables for summaries: plain text, which a notebook shows as HTML."""

import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import groupby
from typing import Any

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(name: object) -> str:
    """A user's text with its control characters spelled out, so that it cannot drive a terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(name))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rows_used(used: int, skipped: int) -> str:
    return f"{counted(used, 'row')} used, {skipped:,} skipped"


def with_values(law: object, params: Mapping[str, float]) -> str:
    """A variance law, followed by its parameters."""
    values = (f"{name} = {value:.4g}" for name, value in params.items())
    return printable(", ".join([str(law), *values]))


def scale_line(variance: float) -> str:
    return f"Variance scale: {variance:.6g} (square root {variance**0.5:.6g})"


def _number(value: object) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:.6g}"


class _TableLine(str):
    cells: list[str]
    is_header: bool


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    """Aligned lines: names on the left, numbers on the right."""
    cells = [list(map(printable, header))]
    cells += [[printable(name), *map(_number, values)] for name, *values in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines: list[str] = []
    for name, *values in cells:
        line = _TableLine("  ".join([name.ljust(widths[0]), *map(str.rjust, values, widths[1:])]))
        line.cells, line.is_header = [name, *values], not lines
        lines.append(line)
    return lines


class Summary(str):
    """Lines of text, among which those of a `table` show in a notebook as a table."""

    _lines: Sequence[str] = ()

    @classmethod
    def of(cls, lines: Iterable[str]) -> "Summary":
        listed = list(lines)
        summary = cls("\n".join(listed))
        summary._lines = listed
        return summary

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        parts = []
        for kind, lines in groupby(self._lines, lambda line: bool(line) and type(line)):
            if kind is _TableLine:
                parts.append(f"<table>{''.join(map(_html_row, lines))}</table>")
            elif kind:
                text = "<br>".join(map(escape, lines))
                parts.append(f'<p style="white-space: pre-wrap">{text}</p>')
        # The classes keep MathJax from reading a name with $ in it as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_row(line: Any) -> str:
    tag, sides = "th" if line.is_header else "td", ["left", *["right"] * len(line.cells)]
    cells = zip(sides, map(escape, line.cells), strict=False)
    row = "".join(f'<{tag} style="text-align: {side}">{text}</{tag}>' for side, text in cells)
    return f"<tr>{row}</tr>"


def unknown_name(name: object, known: Iterable[object], kind: str = "column") -> str:
    """The message for a name that is not among the known ones, with the nearest first."""
    from difflib import get_close_matches

    spelled = {str(candidate).casefold(): candidate for candidate in known}
    wanted = str(name).casefold()
    near = get_close_matches(wanted, spelled, n=3, cutoff=0.6)
    near += [text for text in spelled if wanted and wanted in text and text not in near][:3]
    if near:
        listed = " or ".join(repr(spelled[text]) for text in near)
        return f"unknown {kind} {name!r}; did you mean {listed}?"
    listed = ", ".join(map(repr, list(spelled.values())[:20])) or "none"
    return f"unknown {kind} {name!r}; known: {listed}{', ...' if len(spelled) > 20 else ''}"
