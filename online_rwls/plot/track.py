"""The rows of a stream, thinned so that they fit in a fixed amount of memory."""

import numpy as np

from online_rwls.kernels.policies.outliers import REJECTED
from online_rwls.model.before_after import BeforeAfter
from online_rwls.plot.totals import FIELDS, PeriodTotals

_NUMBERS = ("time", "y", "raw", "w", "prediction", "lower", "upper", "z")
ROW = np.dtype([("row", np.int64), ("sensor", object), *((name, np.float64) for name in _NUMBERS)])
_RECENT = 60
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def compared(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The reference, the raw estimate, and the prediction once its interval is finite."""
    return rows["y"], rows["raw"], np.where(np.isfinite(rows["upper"]), rows["prediction"], np.nan)


class Track:
    """Evenly spaced rows, the worst outlier between each two, the latest predictions, and sums."""

    def __init__(self, max_points: int, scattered: bool = False) -> None:
        self.n_rows = 0
        self.stride = 1
        self.sample = self.outliers = self.recent = np.empty(0, ROW)
        self.is_timed = False
        self.periods = PeriodTotals()
        self.sums = np.zeros(len(FIELDS))
        self.before_after = BeforeAfter()
        self._max_points, self._scattered = max_points, scattered

    def add(self, new: np.ndarray, terms: np.ndarray) -> None:
        """Number and keep some rows. `terms` are their summands."""
        if not len(new):
            return
        new["row"] = self.n_rows + np.arange(len(new))
        self.n_rows += len(new)
        self.sums += terms.sum(axis=1)
        predicted = np.flatnonzero(np.isfinite(new["prediction"]))
        self.recent = np.concatenate((self.recent, new[predicted[-_RECENT:]]))[-_RECENT:]
        if np.isfinite(new["raw"]).any():
            self.before_after.add(*compared(new))
        while self.n_rows > self.stride * self._max_points:
            self.stride *= 2
            self.sample = self._thinned(self.sample)
            self.outliers = self._worst(self.outliers)
        self.sample = np.concatenate((self.sample, self._thinned(new)))
        if len(outlying := new[np.abs(new["z"]) > REJECTED]):
            self.outliers = self._worst(np.concatenate((self.outliers, outlying)))
        if not self.is_timed and np.isfinite(new["time"]).any():
            self.is_timed, self.periods = True, PeriodTotals()
        self.periods.add(new["time"] if self.is_timed else new["row"], terms)

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Where rows lie along the stream: their seconds, or else their numbers."""
        return rows["time"] if self.is_timed else rows["row"] + 1.0

    def _thinned(self, rows: np.ndarray) -> np.ndarray:
        # Keys that take turns would fall in step with even spacing, and some never be drawn.
        if self._scattered:
            return rows[rows["row"] * _GOLDEN_RATIO % 1 * self.stride < 1]
        return rows[rows["row"] % self.stride == 0]

    def _worst(self, rows: np.ndarray) -> np.ndarray:
        rows = rows[np.argsort(-np.abs(rows["z"]), kind="stable")]
        return rows[np.unique(rows["row"] // self.stride, return_index=True)[1]]
