"""What a command notices about the rows that it reads, so that no wrong answer is silent."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from online_rwls.feeds.feed import Feed
from online_rwls.feeds.row_batch import Batch
from online_rwls.feeds.selection import in_words
from online_rwls.feeds.sentinels import FEWEST_OTHERS, Extremes
from online_rwls.feeds.text.numbers import as_text
from online_rwls.feeds.typed_values import Limit
from online_rwls.model.text import counted

_ROWS_TO_JUDGE = 20  # of a live feed, which cannot be judged at its end
_MANY_BAD = 0.1
_WORD = re.compile(r"('[^\d']+') in column .* is not a number")
_WORDS_COUNTED, _WORDS_NOTED, _TIMES_FOR_A_CODE = 100, 3, 3


class Listener(Protocol):
    """Where remarks go: to a terminal, or into Python's warnings."""

    def note(self, text: str) -> None: ...

    def bad_row(self, where: str, problem: str, live: bool) -> None: ...


class Inspector:
    """Reports the bad rows of one run of a command, and looks for sentinels in the others."""

    def __init__(self, console: Listener, name: str = "") -> None:
        self.rows = self.bad_rows = 0
        self.left_out: Counter[str] = Counter()  # not among `rows`
        self._console = console
        self._prefix = f"{name}, " if name else ""
        self._extremes: defaultdict[str, Extremes] = defaultdict(Extremes)
        self._present: Counter[str] = Counter()
        self._first_problem = ""
        self._words: Counter[str] = Counter()  # in columns of numbers, in quotes
        self._said: set[float] = set()
        self._feed: Feed | None = None

    def see(self, batch: Batch, feed: Feed, live: bool = False) -> None:
        self._feed = feed
        for row, problem in sorted(batch.problems.items()):
            where = self._prefix + feed.where(batch.lines[row])
            self._console.bad_row(where, problem, live)
            self._first_problem = self._first_problem or f"{where}: {problem}"
            if (word := _WORD.fullmatch(problem)) and (
                word[1] in self._words or len(self._words) < _WORDS_COUNTED
            ):
                self._words[word[1]] += 1
        self.rows += len(batch)
        self.left_out.update(batch.left_out)
        self.bad_rows += len(batch.problems)
        for name, values in batch.numbers.items():
            self._extremes[name].see(values, batch.lines)
            self._present[name] += len(values) - int(np.isnan(values).sum())
        if live:
            self._note_sentinels(_ROWS_TO_JUDGE)

    def conclude(self, limit: Limit | None) -> None:
        """The notes that wait for the end of the input."""
        self._note_sentinels(FEWEST_OTHERS)
        if limit is None and self.rows > self.bad_rows > _MANY_BAD * self.rows:
            self._console.note(
                f"{self._prefix}{self.bad_rows:,} of {self.rows:,} rows are bad; with "
                "--max-bad N or --max-bad P% that gives a failing exit status"
            )
        for word, count in self._words.most_common(_WORDS_NOTED):
            if count >= _TIMES_FOR_A_CODE:
                self._console.note(
                    f"{self._prefix}{word} stands for a number {count:,} times; if it means "
                    f"missing, pass --na {word}"
                )

    def enforce(self, limit: Limit | None) -> None:
        if limit is not None and limit.is_exceeded(self.bad_rows, self.rows):
            raise ValueError(
                f"{self._prefix}{self.bad_rows:,} of {self.rows:,} rows are bad, "
                f"more than --max-bad {limit} allows"
            )

    def _note_sentinels(self, fewest_others: int) -> None:
        columns: defaultdict[float, dict[str, tuple[int, int]]] = defaultdict(dict)
        for name, extremes in self._extremes.items():
            for value, found in extremes.sentinels(fewest_others).items():
                if value not in self._said:
                    columns[value][name] = found
        for value, places in columns.items():
            assert self._feed
            self._said.add(value)
            counts, lines = zip(*places.values(), strict=True)
            spelled = as_text(value)
            self._console.note(
                f"{self._prefix}{spelled} looks like a code and not a measurement in "
                f"{', '.join(map(repr, places))} ({counted(sum(counts), 'time')}, first at "
                f"{self._feed.where(min(lines))}), but was taken as it stands; if it means "
                f"missing or overload, pass --na {spelled}"
            )

    def lacks(self, column: str) -> bool:
        """Whether rows could be read, and none had a value in this column."""
        return self.rows > self.bad_rows and not self._present[column]

    def why_no_row_is_complete(self, columns: Sequence[str], weight: str | None = None) -> str:
        """The reason, given that no good row had a value in each of these columns."""
        if self.left_out and not self.rows:
            return f"every row was left out: {in_words(self.left_out)}"
        if not self.rows:
            return "there are no rows"
        if self.bad_rows == self.rows:
            return f"all {self.rows:,} rows are bad (the first is {self._first_problem})"
        if empty := [name for name in columns if not self._present[name]]:
            also = f" that can be read ({self._first_problem})" if self.bad_rows else ""
            return f"there is no value in column {' or '.join(map(repr, empty))}{also}"
        if weight and self._extremes[weight].high <= 0:
            return f"every weight in column {weight!r} is 0"
        counts = ", ".join(f"{name!r} is in {self._present[name]:,}" for name in columns)
        return (
            f"none of the {self.rows:,} rows has all its values ({counts}); `online-rwls align` "
            "puts readings that were taken at different times on the same rows"
        )
