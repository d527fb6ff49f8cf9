"""What a feed hands on."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from online_rwls.feeds.bookmark import Bookmark
from online_rwls.feeds.text import strings


@dataclass
class Batch:
    """Consecutive rows. A bad row keeps its place, with its reason in `problems`."""

    lines: np.ndarray
    numbers: dict[str, np.ndarray]  # NaN where missing or unreadable
    problems: dict[int, str]  # by index in the batch
    seconds: np.ndarray | None = None
    # "time" as an Arrow array of text for the output, and arrays of labels by role.
    texts: dict[str, Any] = field(default_factory=dict)
    kept: dict[str, pa.Array] = field(default_factory=dict)  # text, by column
    units: dict[str, str] = field(default_factory=dict)  # of the columns whose numbers have one
    has_dates: bool = True  # else the times are numbers
    unfinished: bool = False  # the input ended in the middle of this line
    bookmark: Bookmark | None = None  # just after these rows
    left_out: dict[str, int] = field(default_factory=dict)  # rows not among these, by the flag

    def __len__(self) -> int:
        return len(self.lines)

    def __bool__(self) -> bool:
        return bool(len(self) or self.left_out)

    def without(self, rows: np.ndarray | list[int]) -> "Batch":
        return self.only(np.delete(np.arange(len(self)), rows))

    def only(self, rows: np.ndarray) -> "Batch":
        def taken(columns: dict[str, Any]) -> dict[str, Any]:
            return {
                name: one[rows] if isinstance(one, np.ndarray) else strings.take(one, rows)
                for name, one in columns.items()
            }

        places = {row: place for place, row in enumerate(rows.tolist())} if self.problems else {}
        return replace(
            self,
            lines=self.lines[rows],
            numbers=taken(self.numbers),
            problems={places[row]: why for row, why in self.problems.items() if row in places},
            seconds=None if self.seconds is None else self.seconds[rows],
            texts=taken(self.texts),
            kept=taken(self.kept),
        )
