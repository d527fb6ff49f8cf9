"""The panels that show a stream's rows: readings and errors along it, and how the two agree."""

from typing import Any

import numpy as np

from online_rwls.plot.canvas import (
    MANY_DOTS,
    MODEL,
    READING,
    finish,
    finite_median,
    literal,
    say,
    scatter,
    usual_range,
    within,
)
from online_rwls.plot.history import History
from online_rwls.plot.time_axis import TimeAxis
from online_rwls.plot.track import Track

_LIGHT = "#56b4e9"  # the model's colour, where it is drawn over black
_NOTHING_YET = "no readings yet"
_ALARM_COLOURS = {"shift": "#e69f00", "noise": "#cc79a7", "stuck": "#009e73"}


def draw_readings(ax: Any, history: History, title: str, name: str) -> None:
    """Each row with its band while they are few, and then the means over periods."""
    if TimeAxis(ax, history).is_long:
        _draw_means(ax, history, title, name)
    else:
        draw_rows(ax, history, history._track.sample, title, name)
    _legend_above(ax)


def _draw_means(ax: Any, history: History, title: str, name: str) -> Any:
    axis, track = TimeAxis(ax, history), history._track
    rows, (middles, means) = track.sample, track.periods.path()
    read = np.isfinite(means["y"]).any()
    band = means["prediction"] - means["down"], means["prediction"] + means["up"]
    shown = (rows["y"], means["y"]) if read else (rows["prediction"], *band)
    limits = usual_range(np.concatenate([*shown, means["prediction"][1:]]))
    if limits is None:
        return say(ax, title, _NOTHING_YET)
    at, colour = axis.at(middles), _LIGHT if read else MODEL
    if read:  # then the errors' panel has the band
        axis.dots(rows["y"], "reading")
        ax.plot(at, means["y"], color="black", linewidth=2.2, label="mean reading")
    else:
        axis.band(at, *within(limits, *band))
        axis.dots(rows["prediction"], None)
    ax.plot(at, means["prediction"], color=colour, linewidth=1.1, label="mean prediction")
    axis.crosses(track.outliers["y"], limits)
    ax.set_ylim(limits)
    title += f" ({track.n_rows:,} rows; means over {axis.period()})"
    return finish(ax, title, axis.label(), literal(name))


def draw_rows(ax: Any, history: History, rows: np.ndarray, title: str, name: str) -> Any:
    """Some rows, each with its band. If they are the whole sample, its outliers are marked."""
    settled = rows if history._frozen else rows[len(rows) // 10 :]  # the first predictions are wild
    limits = usual_range(np.concatenate([rows["y"], settled["lower"], settled["upper"]]))
    if limits is None:
        return say(ax, title, _NOTHING_YET)
    axis, track = TimeAxis(ax, history), history._track
    is_whole = rows is track.sample
    rows = rows[np.argsort(track.positions(rows), kind="stable")]
    at = axis.at(track.positions(rows))
    axis.band(at, *within(limits, rows["lower"], rows["upper"]))
    ax.step(at, rows["prediction"], where="mid", color=MODEL, linewidth=0.4, label="prediction")
    if np.isfinite(rows["y"]).any():
        size = 2 if len(at) > MANY_DOTS else 4
        ax.plot(at, rows["y"], ".", color=READING, markersize=size, label="reading")
    if is_whole:
        axis.crosses(track.outliers["y"], limits)
    ax.set_ylim(limits)
    return finish(ax, title, axis.label(rows), literal(name))


def draw_errors(ax: Any, history: History, track: Track, title: str) -> None:
    """Reading minus prediction along the stream, where drift and faults show."""
    axis, rows = TimeAxis(ax, history, track), track.sample
    errors = np.where(np.isfinite(rows["upper"]), rows["y"] - rows["prediction"], np.nan)
    if not np.isfinite(errors).any():
        say(ax, title, _NOTHING_YET)
        return
    if axis.is_long:
        middles, means = track.periods.path()
        at, down, up = axis.at(middles), means["down"], means["up"]
    else:
        order = np.argsort(track.positions(rows), kind="stable")
        at = axis.at(track.positions(rows)[order])
        down, up = (np.abs(rows[end] - rows["prediction"])[order] for end in ("lower", "upper"))
    reach = 1.2 * finite_median(np.maximum(down, up))
    low, high = usual_range(errors) or (-1.0, 1.0)
    limits = min(low, -reach), max(high, reach)
    axis.band(at, *within(limits, -down, up))
    ax.axhline(0, color=MODEL, linewidth=0.8)
    axis.dots(errors, "error")
    if axis.is_long:
        ax.plot(at, means["bias"], color="black", linewidth=1.3, label=f"mean over {axis.period()}")
    axis.crosses(track.outliers["y"] - track.outliers["prediction"], limits)
    ax.set_ylim(limits)
    finish(ax, title, axis.label(), "reading − prediction")
    _legend_above(ax)


def shade_alarms(ax: Any, history: History) -> None:
    """Each alarm of the followed key, from its onset to its end."""
    track, named = history._track, set()
    known = track.sample[np.isfinite(track.positions(track.sample))]
    for (kind, first), last in history._alarms.items() if len(known) else ():
        ends = np.interp([first, last or track.n_rows], known["row"], track.positions(known))
        label = None if kind in named else f"alarm: {kind}"
        style = {"color": _ALARM_COLOURS[kind], "alpha": 0.25, "linewidth": 0.5, "zorder": 0}
        ax.axvspan(*TimeAxis(ax, history).at(ends), label=label, **style)
        named.add(kind)
    _legend_above(ax)


def draw_agreement(ax: Any, track: Track, name: str) -> Any:
    """Readings against predictions, where a wrong gain or a curve shows."""
    title = "Against the prediction"
    rows = track.sample[np.isfinite(track.sample["upper"]) & np.isfinite(track.sample["y"])]
    limits = usual_range(np.concatenate([rows["y"], rows["prediction"]]))
    if limits is None:
        return say(ax, title, _NOTHING_YET)
    scatter(ax, rows["prediction"], rows["y"], "rows")
    ax.plot(limits, limits, color=MODEL, linewidth=1, label="agreement")
    ax.set(xlim=limits, ylim=limits)
    figure = finish(ax, title, "prediction", literal(name))
    ax.get_legend().remove()
    return figure


def _legend_above(ax: Any) -> None:
    if ax.get_legend():
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        ax.legend(fontsize=8, ncols=4, frameon=False, **place)
