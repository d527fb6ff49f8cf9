"""Sums over every row of a stream, by period or by key, which thinning cannot distort."""

from collections.abc import Hashable

import numpy as np

# What is summed: rows with a prediction, and then over those that also have a reading.
# A band reaches down and up from the prediction.
FIELDS: tuple[str, ...] = ("rows", "forecast", "all_down", "all_up")
FIELDS += ("n", "y", "prediction", "squares", "covered", "down", "up")
_MOST_PERIODS = 400
# Each length of a period is a multiple of the one before, so that sums merge exactly.
_LENGTHS = np.cumprod(
    [1, 10, 10, 10, 5, 2, 3, 2, 5, 2, 3, 2, 3, 2, 2, 2, 7, *[2] * 40], dtype=float
)
_MILLISECONDS = 1000


def summands(rows: np.ndarray) -> np.ndarray:
    """A row for each of FIELDS. Rows count once their interval is finite."""
    y, prediction, lower, upper = (rows[name] for name in ("y", "prediction", "lower", "upper"))
    forecast = np.isfinite(lower) & np.isfinite(upper)
    scored = forecast & np.isfinite(y)
    with np.errstate(all="ignore"):
        reaches = prediction - lower, upper - prediction
        covered = (lower <= y) & (y <= upper)
        scores = np.where(scored, [y, prediction, (y - prediction) ** 2, covered, *reaches], 0)
        forecasts = np.where(forecast, [prediction, *reaches], 0)
    return np.vstack([forecast, forecasts, scored, scores])


def figures(sums: np.ndarray) -> dict[str, np.ndarray]:
    """The means that the sums stand for; NaN where there were no rows."""
    of = dict(zip(FIELDS, sums, strict=True))
    with np.errstate(all="ignore"):
        mean = {name: total / of["n"] for name, total in of.items()}
        return {
            "n": of["n"],
            "y": mean["y"],
            # Beside readings, the prediction of the same rows, so that the two can be compared.
            "prediction": np.where(of["n"] > 0, mean["prediction"], of["forecast"] / of["rows"]),
            "bias": mean["y"] - mean["prediction"],
            "rmse": np.sqrt(mean["squares"]),
            "coverage": mean["covered"],
            "down": np.where(of["n"] > 0, mean["down"], of["all_down"] / of["rows"]),
            "up": np.where(of["n"] > 0, mean["up"], of["all_up"] / of["rows"]),
        }


def _by_code(codes: np.ndarray, terms: np.ndarray, n_codes: int) -> np.ndarray:
    return np.array([np.bincount(codes, row, n_codes) for row in terms])


class PeriodTotals:
    """Sums by period of seconds or of rows. The periods lengthen to keep their number bounded."""

    def __init__(self) -> None:
        self._step = 0
        self._periods = np.empty(0)
        self._sums = np.empty((len(FIELDS), 0))

    @property
    def length(self) -> float:
        return float(_LENGTHS[self._step] / _MILLISECONDS)

    def add(self, positions: np.ndarray, terms: np.ndarray) -> None:
        known = np.abs(positions) < 1e15
        new = np.floor(positions[known] * _MILLISECONDS / _LENGTHS[self._step])
        periods, codes = np.unique(np.concatenate((self._periods, new)), return_inverse=True)
        while len(periods) > _MOST_PERIODS:
            self._step += 1
            factor = np.rint(_LENGTHS[self._step] / _LENGTHS[self._step - 1])
            periods, merged = np.unique(periods // factor, return_inverse=True)
            codes = merged[codes]
        self._sums = _by_code(codes, np.hstack((self._sums, terms[:, known])), len(periods))
        self._periods = periods

    def path(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The middle of each period and its figures, with a point of NaN in each long gap."""
        steps = np.diff(self._periods)
        gaps = np.flatnonzero(steps > 3 * np.median(steps)) + 1 if len(steps) else np.empty(0, int)
        periods = np.insert(self._periods, gaps, self._periods[gaps - 1] + 1)
        return (periods + 0.5) * self.length, figures(np.insert(self._sums, gaps, 0.0, axis=1))


class KeyTotals:
    """Sums for each key of a fleet."""

    def __init__(self) -> None:
        self.keys: dict[Hashable, int] = {}
        self._sums = np.zeros((len(FIELDS), 0))

    def add(self, keys: list[Hashable], terms: np.ndarray) -> None:
        known = self.keys
        codes = np.array([known.setdefault(key, len(known)) for key in keys], np.int64)
        if len(known) > self._sums.shape[1]:
            self._sums = np.pad(self._sums, ((0, 0), (0, 2 * len(known) - self._sums.shape[1])))
        present, codes = np.unique(codes, return_inverse=True)
        self._sums[:, present] += _by_code(codes, terms, len(present))

    def figures(self) -> dict[str, np.ndarray]:
        return figures(self._sums[:, : len(self.keys)])
