"""Whether the target fits the inputs far better a few rows earlier or later.

That is the mark of a wrong time zone, or of means that are stamped with their end. The target is
regressed on the inputs at each shift, over the first rows of the input. docs/command-line.md has
the rule.
"""

from datetime import timedelta
from itertools import compress
from typing import NamedTuple

import numpy as np

from online_rwls.cli.flags.settings import Settings
from online_rwls.cli.flags.values import spelled
from online_rwls.cli.flow import batches
from online_rwls.feeds.request import Note
from online_rwls.feeds.row_batch import Batch
from online_rwls.model.text import counted

_ROWS_KEPT = 20_000
_READINGS_USED = 1500
_MOST_INPUTS = 20  # a spectrum would cost seconds
_MOST_ROWS = 14  # in hourly rows, the furthest that a zone lies from UTC
_ZONES = 1800.0 * np.arange(1, 29)  # seconds: zones differ by whole and half hours
_FAR_BETTER = 0.5  # the share of the squared error that a shift may leave
_STILL_BETTER = 0.7  # the same, in each stretch of the rows, once the errors are whitened
_STRETCHES = 3
_AS_GOOD = 1.25  # a daily cycle fits again half a day on, so of shifts this close the least wins
_LEAST_R_SQUARED = 0.5
_LEAST_EVIDENCE = 50.0  # twice the log of the likelihood ratio, which keeps chance out of few rows


class Shift(NamedTuple):
    rows: int  # by which the target is late
    spacing: float  # seconds from row to row, or 0
    unexplained: float  # 1 − R²
    unexplained_unshifted: float
    degrees: int  # of freedom

    @property
    def share(self) -> float:
        return self.unexplained / self.unexplained_unshifted

    @property
    def is_far_better(self) -> bool:
        is_sure = self.degrees * -np.log(self.share) > _LEAST_EVIDENCE
        return self.share < _FAR_BETTER and is_sure and 1 - self.unexplained > _LEAST_R_SQUARED


class Misalignment:
    """Keeps the first rows of the first key or sensor, from its first reading on."""

    def __init__(self, note: Note) -> None:
        self._note = note
        self._parts: list[np.ndarray] = []
        self._room = _ROWS_KEPT
        self._labels: list[str] = []

    def see(self, batch: Batch, settings: Settings, good: np.ndarray) -> None:
        """Concludes as soon as it has enough rows."""
        if not self._room:
            return
        given = batches.arguments(batch, settings, good)
        y, inputs = given["y"], list(given["X"].values())
        if not 0 < len(inputs) <= _MOST_INPUTS:
            self._room = 0
            return
        labels = [given[role] for role in ("key", "sensor") if role in given]
        chosen = np.ones(len(y), bool)
        if not self._parts:
            chosen = np.logical_or.accumulate(np.isfinite([y, *inputs]).all(axis=0))
            if not chosen.any():
                return
            self._labels = [column[chosen.argmax()] for column in labels]
        for column, label in zip(labels, self._labels, strict=True):
            chosen &= column == label
        if len(rows := np.flatnonzero(chosen)[: self._room]):
            times = np.full(len(y), np.nan) if batch.seconds is None else batch.seconds[good]
            self._parts.append(np.column_stack([one[rows] for one in (times, y, *inputs)]))
            self._room -= len(rows)
        if not self._room:
            self.conclude(settings)

    def conclude(self, settings: Settings) -> None:
        """Give the note, if there is cause for one, and let the rows go."""
        parts, self._parts, self._room = self._parts, [], 0
        if parts:
            kept = np.concatenate(parts)
            with np.errstate(all="ignore"):
                if shift := best_shift(kept[:, 0], kept[:, 1], kept[:, 2:]):
                    self._note(_in_words(shift, str(settings.target)))


def best_shift(seconds: np.ndarray, target: np.ndarray, inputs: np.ndarray) -> Shift | None:
    places, spacing = _places(seconds)
    usable = np.isfinite(inputs).all(axis=1)
    every = np.flatnonzero(usable & np.isfinite(target))
    read = every[:: -(-len(every) // _READINGS_USED)]
    X = np.column_stack([np.ones(len(target)), _standardised(inputs, read)])
    y = _standardised(target, read)

    def paired(rows: np.ndarray, shift: int) -> tuple[np.ndarray, np.ndarray]:
        """Those rows that have inputs so many places back, and the rows of those inputs."""
        others = np.searchsorted(places, places[rows] - shift).clip(max=len(y) - 1)
        found = (places[others] == places[rows] - shift) & usable[others]
        return rows[found], others[found]

    sizes = {*range(_MOST_ROWS + 1), *(np.rint(_ZONES / spacing) if spacing else ())}
    tried, unshifted = [], np.zeros(len(y))
    unshifted[read] = _residuals(X[read], y[read]) ** 2
    for shift in sorted({sign * int(size) for size in sizes for sign in (1, -1)}):
        rows, others = paired(read, shift)
        if 2 * len(rows) > len(read) and (degrees := len(rows) - X.shape[1]) > 0:
            # Both errors are of the same readings, so that leaving some out is no gain.
            errors = _unexplained(X[others], y[rows]), unshifted[rows].mean() / y[rows].var()
            tried.append(Shift(shift, spacing, *errors, degrees))
    shares = np.array([np.inf, *(shift.share for shift in tried), np.inf])
    dips = shares[1:-1] <= np.minimum(shares[:-2], shares[2:]).clip(max=_AS_GOOD * shares.min())
    best = min(compress(tried, dips), key=lambda shift: abs(shift.rows), default=None)
    if best is None or not best.is_far_better:
        return None
    rows, others = paired(every, best.rows)
    # An input may be an earlier reading of the target, on purpose.
    is_own_past = best.rows < 0 and (inputs[others] == target[rows, None]).all(axis=0).any()
    return best if not is_own_past and _lasts(y, X, rows, others) else None


def _lasts(y: np.ndarray, X: np.ndarray, rows: np.ndarray, others: np.ndarray) -> bool:
    """Slow signals fit each other at some shift by chance. That gain does not recur along the
    rows, nor survive taking out the errors' serial correlation (Cochrane and Orcutt, 1949)."""
    errors = _residuals(X[others], y[rows])
    rho = errors[1:] @ errors[:-1] / (errors @ errors) if errors.any() else 0.0
    whitened = (one[1:] - rho * one[:-1] for one in (y[rows], X[others], X[rows]))
    stretches = zip(*(np.array_split(one, _STRETCHES) for one in whitened), strict=True)
    return all(
        _unexplained(shifted, target) < _STILL_BETTER * _unexplained(unshifted, target)
        for target, shifted, unshifted in stretches
    )


def _places(seconds: np.ndarray) -> tuple[np.ndarray, float]:
    """Each row's number on an even grid of time, and the grid's step; without one, in the file."""
    steps = np.diff(seconds)
    if len(steps) and (steps >= 0).all() and (spacing := float(np.median(steps))) > 0:
        return np.concatenate([[0], np.rint(steps / spacing).cumsum()]), spacing
    return np.arange(len(seconds)), 0.0


def _standardised(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    spread = values[rows].std(axis=0)
    return (values - values[rows].mean(axis=0)) / np.where(spread > 0, spread, np.inf)


def _residuals(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    gram = X.T @ X
    if not np.isfinite(gram).all():
        return np.full(len(y), np.nan)
    return y - X @ np.linalg.lstsq(gram, X.T @ y)[0]


def _unexplained(X: np.ndarray, y: np.ndarray) -> float:
    return np.mean(_residuals(X, y) ** 2) / y.var() if len(y) > X.shape[1] else np.float64(np.nan)


def _in_words(shift: Shift, target: str) -> str:
    rows, is_late = counted(abs(shift.rows), "row"), shift.rows > 0
    if shift.spacing:
        duration = spelled(timedelta(seconds=abs(shift.rows) * shift.spacing))
        rows, meaning = f"{rows} ({duration})", ""
    else:
        duration, meaning = "DURATION", f" and DURATION is that of {rows}"
    return (
        f"{target!r} fits far better {rows} {'later' if is_late else 'earlier'} than the inputs: "
        f"a linear fit then has R² {1 - shift.unexplained:.4g}, not "
        f"{1 - shift.unexplained_unshifted:.4g}. If a file stamps its means with their end, or its "
        f"clock is off, run `online-rwls align` with --shift FILE={'-' * is_late}{duration}, where "
        f"FILE holds {target!r}{meaning}; if the files keep different zones, with --time-zone"
    )
