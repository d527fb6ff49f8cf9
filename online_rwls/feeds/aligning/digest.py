"""The notes on many files, which mostly repeat one another, in a few lines."""

import re
from collections import defaultdict
from collections.abc import Iterator

from online_rwls.model.text import counted

_MOST_OF_A_KIND = 4
_QUOTED = re.compile(r"""(?<!\w)(?:'[^']*'|"[^"]*")""")
_NUMBER = re.compile(r"-?\d[\d.,]*(?:e[+-]?\d+)?(?: times?| rows?)?")
# Where in a file, how often, and with which value that merely came first.
_INCIDENTAL = re.compile(
    r"(?:line|row|record) \d+|[\d,]+ (?:times?|of [\d,]+)|^'[^']*'|read as \S+"
)


class Digest:
    """Notes are the same if they differ only in incidentals, and alike if in names or numbers."""

    def __init__(self) -> None:
        self._kinds: defaultdict[str, dict[str, tuple[str, list[str]]]] = defaultdict(dict)

    def add(self, file: str, text: str) -> None:
        kind = re.sub(r"[\s,.]", "", _NUMBER.sub("", _QUOTED.sub("", text)))
        files = self._kinds[kind].setdefault(_INCIDENTAL.sub("", text), (text, []))[1]
        if file not in files:
            files.append(file)

    def lines(self) -> Iterator[str]:
        for kind in self._kinds.values():
            notes = list(kind.values())
            for text, files in notes[:_MOST_OF_A_KIND]:
                yield f"{_some(files)}: {text}".removeprefix(": ")
            if rest := notes[_MOST_OF_A_KIND:]:
                files = list(dict.fromkeys(file for _, some in rest for file in some))
                yield f"{_some(files)}: {counted(len(rest), 'more note')} like that"


def _some(files: list[str]) -> str:
    return " and ".join(files) if len(files) < 3 else f"{files[0]} and {len(files) - 1} more files"
