"""Which of an input's columns to read, where the request leaves that open."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import islice, pairwise
from typing import Any

from online_rwls.feeds.request import FeedError, Note, Request
from online_rwls.feeds.text import names
from online_rwls.feeds.text.numbers import (
    ROWS_IN_SIGHT,
    is_missing,
    is_number,
    is_quantity,
    split_unit,
    value_of,
)

SERIES = "series"  # the role of a long export's column of names

Rows = Callable[[], Iterator[dict[str, Any]]]

_VALUES_JUDGED = 10
_FEWEST_STEPS = 4
_LEAST_UNIX_TIME = 1e9
_CLOCK = re.compile("time|millis|uptime|elapsed", re.IGNORECASE)
_ID = re.compile(
    r"#|n[or]\.?|(?:.*[\W_])?(?:id|idx|index|serial|seq|sequence|record|row|counter|table)"
    r"|unnamed: \d+|(?-i:.*[a-z]I[dD])",
    re.IGNORECASE,
)


def chosen_columns(
    request: Request, known: Sequence[str], rows: Rows, note: Note, is_table: bool
) -> Request:
    """The request with all that it leaves open filled in, and without what the input lacks."""
    request = _without_absent(with_stand_ins(request, known), known, is_table)
    taken = set(names.all_places((*request.numbers, *request.texts), known))
    unique = names.numbered(known)
    others = [unique[at] for at, name in enumerate(known) if name and at not in taken]
    numbers = [*request.numbers, *names.present(request.optional, known, others)]
    for name in request.optional:
        near = len(name) > 2 and name not in numbers and get_close_matches(name, others, 1, 0.7)
        if near:
            note(f"{name!r} is taken for a parameter; did you mean the column {near[0]!r}?")
    for name in request.extras if is_table else ():
        if name not in request.spare:
            names.find(name, known)
    if request.listed is not None:
        return _as_listed(request, known, taken, rows, is_table)
    if request.discover and not request.averaging:  # a column that is held to one value is no input
        fixed = (one.column for one in request.where if one.relation == "==")
        constant = {unique[at] for at in names.all_places(fixed, known)}
        others = [name for name in others if name not in constant]
    if request.discover:
        numbers += _discovered(others, rows, request, note, is_table)
    numbers = _one_role_each(list(dict.fromkeys(numbers)), request, known, is_table)
    return replace(request, numbers=tuple(numbers), keep=_kept(request, known), optional=())


def with_stand_ins(request: Request, known: Sequence[str]) -> Request:
    numbers: list[str] = []
    for name in request.numbers:
        groups = [(name,), *request.stand_ins.get(name, ())]
        had = [[bool(names.places(one, known)) for one in group] for group in groups]
        # One that is partly there gives the better error.
        best = max(range(len(groups)), key=lambda at: (all(had[at]), any(had[at])))
        numbers += groups[best] if all(had[best]) or name not in request.spare else [name]
    return replace(request, numbers=tuple(dict.fromkeys(numbers)), stand_ins={})


def _one_role_each(
    numbers: list[str], request: Request, known: Sequence[str], is_table: bool
) -> list[str]:
    """Give a column to the name that spells it best, lest a sensor be scored against itself."""
    own = names.claims(numbers, known)
    owners: dict[int, str] = {}
    for name in sorted(numbers, key=lambda name: (not own[name], name in request.spare)):
        found = names.places(name, known)
        if len(found) != 1 or (other := owners.setdefault(found[0], name)) == name:
            continue
        if name in request.spare:
            numbers = [one for one in numbers if one != name]
        elif is_table or own[name]:  # else a later record may have the field
            raise FeedError(
                f"{name!r} and {other!r} both mean the column {known[found[0]]!r}, which cannot "
                f"play two parts; there is no other column {name!r}"
            )
    return numbers


def _without_absent(request: Request, known: Sequence[str], is_table: bool) -> Request:
    def stays(name: str) -> bool:
        return name not in request.spare or bool(names.places(name, known))

    if request.pivot and all(names.places(name, known) for name in request.pivot):
        series, value = request.pivot
        labels = {**request.labels, SERIES: series}
        request = replace(request, numbers=(value,), labels=labels, discover=False)
    time = list(filter(stays, request.time))
    if request.averaging:  # its names are those of several files, and each file takes its own
        if not time:
            names.find(request.time[0], known)
        own = names.claims(time, known)  # "Time" is another file's if "Time (UTC)" is named too
        time = [name for name in time if own[name] == names.places(name, known)] or time
        named = [n for n in time if n not in request.spare or names.candidates(n, known)] or time
        time = list({names.find(name, known): name for name in named}.values())
    elif len(time) < len(request.time):
        time = []
    late = not is_table and not request.averaging  # a later record may have the field
    return replace(
        request,
        numbers=tuple(name for name in request.numbers if late or stays(name)),
        time=tuple(time),
        labels={role: name for role, name in request.labels.items() if stays(name)},
        where=tuple(one for one in request.where if stays(one.column)),
        pivot=(),
    )


def _kept(request: Request, known: Sequence[str]) -> tuple[str, ...]:
    if request.keep_all:
        # A nameless or doubled column goes by its position; nameless ones at the end are padding.
        return tuple(
            name if name and known.index(name) == at else f"column{at + 1}"
            for at, name in enumerate(known[: names.width_of(known)])
        )
    return tuple(dict.fromkeys(request.keep))


def _discovered(
    others: list[str], rows: Rows, request: Request, note: Note, is_table: bool
) -> list[str]:
    first = _first_values(others, rows, request)
    found = _with_numbers(first, rows, is_table, lenient=request.averaging)
    left_out = ", ".join(repr(name) for name in others if name not in found)
    if request.averaging:
        if left_out:
            note(f"no numbers in {left_out} (--pivot or --by makes columns of a label's rows)")
        return found
    note(
        f"features: {', '.join(map(repr, found)) or 'none'}"
        f"{f'; no numbers in {left_out}' if left_out else ''} (--features chooses)"
    )
    for name in found:
        if kind := _bookkeeping(name, first[name]):
            rest = [other for other in found if not _bookkeeping(other, first[other])]
            note(
                f"the feature {name!r} looks like {kind}, not a measurement; to leave it out, "
                f"pass --features {' '.join(map(repr, rest))}".rstrip()
            )
    return found


def _as_listed(
    request: Request, known: Sequence[str], taken: set[int], rows: Rows, is_table: bool
) -> Request:
    """The columns that were named, or else all, each as numbers or as text by what it holds."""
    unique = names.numbered(known)
    if request.discover:
        own = {unique[at]: unique[at] for at in range(names.width_of(known)) if at not in taken}
    else:
        own = {name: unique[names.find(name, known)] for name in request.numbers}
    first = _first_values(list(own.values()), rows, request)
    found = _with_numbers(first, rows, is_table, lenient=True)
    numbers = tuple(name for name in own if own[name] in found)
    keep = tuple(name for name in own if name not in numbers)
    return replace(request, numbers=numbers, keep=keep, listed=tuple(own))


def _with_numbers(first: dict[str, list], rows: Rows, is_table: bool, lenient: bool) -> list[str]:
    """If lenient, a column may start empty, or with the words of an instrument under test."""
    found = [name for name, cells in first.items() if _are_numbers(cells)]
    if not lenient or len(found) == len(first):
        return found
    sample = list(islice(rows(), ROWS_IN_SIGHT))

    def may_hold_numbers(name: str) -> bool:
        if first[name]:
            return _vary_as_numbers(row.get(name) for row in sample)
        return not is_table or 2 * sum(name in row for row in sample) >= len(sample)  # not left off

    return [name for name in first if name in found or may_hold_numbers(name)]


def _first_values(columns: list[str], rows: Rows, request: Request) -> dict[str, list]:
    """The first few values in sight of each column."""
    values: dict[str, list] = {name: [] for name in columns}
    wanting = list(values)
    for row in islice(rows(), ROWS_IN_SIGHT):
        for name in wanting:
            if not is_missing(cell := row.get(name), request.na):
                values[name].append(cell)
        if not (wanting := [name for name in wanting if len(values[name]) < _VALUES_JUDGED]):
            break
    return values


def _are_numbers(cells: list) -> bool:
    """Whether the first value is a number, or most are, or all are numbers with one unit."""
    if not cells:
        return False
    if is_number(cells[0]) or 2 * sum(map(is_number, cells[1:])) >= len(cells):
        return True
    units = {split_unit(str(cell))[1] for cell in cells if is_quantity(cell)}
    return len(units) == 1 and 2 * sum(map(is_quantity, cells)) > len(cells)


def _vary_as_numbers(cells: Iterable) -> bool:
    """Whether a column has many different numbers, and few different words."""
    different = set(map(str, cells))
    return sum(map(is_number, different)) > max(_FEWEST_STEPS, len(different) / 2)


def _bookkeeping(name: str, cells: list) -> str | None:
    """What a column is, if it seems to count or name the rows and not to measure anything."""
    values = [value_of(str(cell)) for cell in cells if is_number(str(cell))]
    steps = [later - earlier for earlier, later in pairwise(values)]
    rising = len(steps) >= _FEWEST_STEPS and min(steps) > 0
    if rising and (values[0] > _LEAST_UNIX_TIME or _CLOCK.match(name)):
        return "a clock"
    if rising and set(steps) == {1.0} and values[0].is_integer():
        return "a counter"
    return "an id" if _ID.fullmatch(name) and all(map(float.is_integer, values)) else None
