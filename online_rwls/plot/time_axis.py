"""A panel whose axis runs along a stream: in rows, in seconds or by the calendar."""

from typing import Any

import numpy as np

from online_rwls.model.text import counted
from online_rwls.plot.canvas import ALARM, MANY_DOTS, MODEL, READING, usual_range
from online_rwls.plot.history import History
from online_rwls.plot.track import Track

_MOST_ROWS_IN_FULL = 600  # beyond this, a band for each row is a blur
_DRAWABLE = (-6e10, 2.5e11)  # the seconds that matplotlib can show as dates
_INSET = 0.02
_UNITS = (("week", 604800), ("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))


class TimeAxis:
    """Draws one of a history's tracks in some axes: by default that of the key which it follows."""

    def __init__(self, ax: Any, history: History, track: Track | None = None) -> None:
        track = track or history._track
        self._ax, self._track, self._level = ax, track, history._level
        self._dated = history._dated and track.is_timed
        self.is_long = track.n_rows > _MOST_ROWS_IN_FULL or track.stride > 1

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The track's positions, as the axis takes them."""
        if not self._dated:
            return positions
        return (1e3 * np.clip(positions, *_DRAWABLE)).astype("datetime64[ms]")

    def period(self) -> str:
        """Over which a long track's means are taken."""
        length = self._track.periods.length
        if not self._track.is_timed:
            return counted(max(round(length), 1), "row")
        unit, size = next((pair for pair in _UNITS if length >= pair[1]), ("millisecond", 0.001))
        return counted(round(length / size), unit)

    def label(self, rows: np.ndarray | None = None) -> str:
        """Set up the axis, and return its label. A stray time does not stretch it."""
        if not self._track.is_timed:
            return "row"
        times = (self._track.sample if rows is None else rows)["time"]
        if span := _span(times):
            self._ax.set_xlim(*self.at(np.array(span)))
        if not self._dated:
            return "time (s)"
        from matplotlib import dates

        self._ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        # Its own caption names the month of the last tick, which may lie beyond the rows.
        self._ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
        if span is None:
            return ""
        times = times[(span[0] <= times) & (times <= span[1])]
        days = self.at(np.array([times.min(), times.max()])).astype("datetime64[D]")
        return " to ".join(dict.fromkeys(map(str, days)))

    def band(self, at: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        style = {"color": MODEL, "alpha": 0.3, "label": f"{100 * self._level:g}% interval"}
        # Steps, because a band that slants steeply from row to row would look thin.
        self._ax.fill_between(at, lower, upper, step="mid", linewidth=0, **style)

    def dots(self, values: np.ndarray, label: str | None) -> None:
        """A value for each row of the track's sample."""
        at = self.at(self._track.positions(self._track.sample))
        size, alpha = 2 if self.is_long or len(at) > MANY_DOTS else 4, 0.3 if self.is_long else 1.0
        self._ax.plot(at, values, ".", color=READING, markersize=size, alpha=alpha, label=label)

    def crosses(self, values: np.ndarray, limits: tuple[float, float]) -> None:
        """A value for each of the track's outliers. One beyond the limits sits just inside them."""
        track, outliers = self._track, self._track.outliers
        if track.is_timed and (span := _span(track.sample["time"])):
            inside = (span[0] <= outliers["time"]) & (outliers["time"] <= span[1])
            outliers, values = outliers[inside], values[inside]
        if len(outliers):
            inset, size = _INSET * (limits[1] - limits[0]), 5 if len(outliers) < 100 else 2.5
            shown = np.clip(values, limits[0] + inset, limits[1] - inset)
            at = self.at(track.positions(outliers))
            self._ax.plot(at, shown, "x", color=ALARM, markersize=size, label="|z| > 5")


def _span(times: np.ndarray) -> tuple[float, float] | None:
    times = times[np.isfinite(times)]
    return usual_range(times, margin=0.01) if len(times) and np.ptp(times) > 0.01 else None
