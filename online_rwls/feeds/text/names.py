"""Which column a name on the command line means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

from online_rwls.feeds.request import FeedError, UnknownColumn
from online_rwls.model.text import unknown_name

_LONGEST_NAME = 1000
_POSITION = re.compile(r"column([1-9]\d{0,5})")
_NUMBERED = re.compile(r"(.+)#([1-9]\d{0,5})")
_BEFORE_UNIT = re.compile(r"\s*[,(\[]")


def folded(text: str) -> str:
    """Text without the differences that nobody means: case, spacing and Unicode form."""
    return _folded(text) if len(text) <= _LONGEST_NAME else text


@lru_cache(maxsize=4096)
def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).replace("\ufeff", "").casefold().split())


def position(name: str) -> int | None:
    """The index that a name such as "column3" stands for."""
    match = _POSITION.fullmatch(name)
    return int(match[1]) - 1 if match else None


def candidates(name: str, known: Sequence[str]) -> list[int]:
    """The columns that match best: exactly, else apart from case, else apart from a unit."""
    if exact := [index for index, text in enumerate(known) if text.strip() == name.strip()]:
        return exact
    wanted = folded(name)
    if alike := [index for index, text in enumerate(known) if folded(text) == wanted]:
        return alike
    if (nth := _NUMBERED.fullmatch(name)) and len(twins := candidates(nth[1], known)) > 1:
        return twins[int(nth[2]) - 1 : int(nth[2])]
    return [
        index
        for index, text in enumerate(map(folded, known))
        if wanted and text.startswith(wanted) and _BEFORE_UNIT.match(text, len(wanted))
    ]


def has_any(wanted: Iterable[str], known: Sequence[str]) -> bool:
    return any(candidates(name, known) for name in wanted)


def width_of(cells: Sequence[str]) -> int:
    """How many cells there are, without the empty ones that pad the end."""
    return max((at + 1 for at, cell in enumerate(cells) if cell.strip()), default=0)


def numbered(known: Sequence[str]) -> list[str]:
    """A name of its own for each column: two called "T" are "T#1" and "T#2"."""
    counts, seen = Counter(known), Counter[str]()
    unique: list[str] = []
    for name in known:
        seen[name] += 1
        own = f"{name}#{seen[name]}" if counts[name] > 1 else name
        unique.append(own if name else f"column{len(unique) + 1}")
    return unique


def places(name: str, known: Sequence[str]) -> list[int]:
    """The columns of a table that a name may mean, by its spelling or else as a position."""
    index = position(name)
    return candidates(name, known) or ([index] if index is not None and index < len(known) else [])


def all_places(wanted: Iterable[str], known: Sequence[str]) -> list[int]:
    return [at for name in wanted for at in places(name, known)]


def claims(wanted: Sequence[str], known: Sequence[str]) -> dict[str, list[int]]:
    """The columns that each name may mean, less those that another name spells more closely."""

    def distance(name: str, at: int) -> tuple[bool, bool]:
        return name.strip() != known[at].strip(), folded(name) != folded(known[at])

    found = {name: places(name, known) for name in wanted}
    bids = [(distance(name, at), at) for name, some in found.items() for at in some]
    least = {at: bid for bid, at in sorted(bids, reverse=True)}
    return {
        name: [at for at in some if distance(name, at) == least[at]] for name, some in found.items()
    }


def find(name: str, known: Sequence[str]) -> int:
    """The one column of a table that a name means."""
    found = places(name, known)
    if len(found) > 1:
        listed = " and ".join(f"column{index + 1} ({known[index]!r})" for index in found[:4])
        raise FeedError(f"{name!r} could mean {listed}; name one, such as column{found[0] + 1}")
    if found:
        return found[0]
    names = [text or f"column{index + 1}" for index, text in enumerate(known)]
    raise UnknownColumn(unknown_name(name, names[: width_of(known) or None]), name)


def present(names: Sequence[str], known: Sequence[str], unused: Sequence[str]) -> list[str]:
    """Those of a formula's names that are columns.

    A parameter `k` must not become the column `K`, so case is ignored only for a longer name, or
    if no name matches exactly.
    """
    exact = [name for name in names if name in known]
    return [
        name
        for name in names
        if name in exact or ((len(name) > 1 or not exact) and candidates(name, unused))
    ]
