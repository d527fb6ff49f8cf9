"""A fleet at a glance: how well each key is predicted, and how its parameters compare."""

from typing import Any

import numpy as np

from online_rwls.plot.canvas import (
    ALARM,
    MODEL,
    READING,
    finish,
    finite_median,
    literal,
    say,
    set_heading,
    usual_range,
)
from online_rwls.plot.history import History

MOST_KEYS = 24
_MOST_PARAMETERS = 3


def overview_height(history: History) -> float:
    """In inches."""
    return 1.3 + 0.2 * min(len(history._by_key.keys), MOST_KEYS) + 2.2 * _has_crowd(history)


def _has_crowd(history: History) -> bool:
    return len(history._by_key.keys) > MOST_KEYS


def draw_overview(figure: Any, history: History) -> None:
    """A line for each key, the largest error first. A larger fleet also gets histograms of all."""
    keys, found = list(history._by_key.keys), history._by_key.figures()
    if not keys:
        say(figure.add_subplot(), "Fleet", "no keys yet")
        return
    columns: dict[str, tuple[np.ndarray, np.ndarray | None, float | None]] = {}
    if found["n"].any():  # each has values, half their intervals, and the value to hope for
        columns["root mean square error"] = found["rmse"], None, None
        columns["bias"] = found["bias"], None, 0.0
        columns["% inside the interval"] = 100 * found["coverage"], None, 100 * history._level
    worst = np.argsort(-np.nan_to_num(found["rmse"], nan=-1.0), kind="stable")[:MOST_KEYS]
    for name, (estimates, halves) in _parameters(history.model, keys, worst).items():
        columns[literal(name)] = estimates, halves, None

    crowd = _has_crowd(history)
    title = f"Fleet of {len(keys):,} keys"
    if crowd:
        title += f": all of them, and {MOST_KEYS}"
        title += " with the largest errors" if found["n"].any() else ""
    set_heading(figure, f"{title}; parameters with 95% intervals")
    heights = [1.8, 0.2 * MOST_KEYS] if crowd else [1]
    grid = figure.subplots(len(heights), max(len(columns), 1), squeeze=False, height_ratios=heights)
    for place, (label, (values, reach, goal)) in enumerate(columns.items()):
        ax = grid[-1, place]
        _draw_keys(ax, values[worst], reach)
        ax.set_yticks(range(len(worst)), [literal(keys[at]) * (place == 0) for at in worst])
        if crowd:
            _draw_crowd(grid[0, place], values)
            finish(grid[0, place], "", label, "keys" * (place == 0))
        for panel in grid[:, place] if goal is not None else ():
            panel.axvline(goal, color=ALARM, linewidth=0.8)
        finish(ax, "", label)


def _parameters(
    fleet: Any, keys: list, shown: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The first parameters: their estimates for all keys, and half their intervals for some."""
    table = fleet.table()
    # A key may have only been predicted, or be spelled as text where the fleet has a number.
    places = {str(key): place for place, key in enumerate(table["key"])}
    places |= {key: place for place, key in enumerate(table["key"])}
    rows = np.array([places.get(key, -1) for key in keys])
    names = list(table)[3::2][:_MOST_PARAMETERS]  # after the key and its counts, with their errors
    reach = {name: np.full(len(shown), np.nan) for name in names}
    for at in np.flatnonzero(rows[shown] >= 0):
        model = fleet[table["key"][rows[shown[at]]]]
        for name, (lower, upper) in model.conf_int(errors=model._errors_shown).items():
            if str(name) in reach:
                reach[str(name)][at] = (upper - lower) / 2
    return {name: (np.append(table[name], np.nan)[rows], reach[name]) for name in names}


def _draw_keys(ax: Any, values: np.ndarray, reach: np.ndarray | None) -> None:
    at = np.arange(len(values))
    ax.plot(values, at, "o", color=MODEL if reach is not None else READING, markersize=4)
    if reach is not None:
        # One key that is barely known must not flatten the others.
        sure = reach <= 10 * finite_median(reach)
        ends = np.concatenate([values, (values - reach)[sure], (values + reach)[sure]])
        if limits := usual_range(ends, tail=0.0):
            reach = np.minimum(reach, limits[1] - limits[0])
            ax.hlines(at, values - reach, values + reach, color=MODEL, linewidth=1)
            ax.set_xlim(limits)
    ax.set_ylim(len(values) - 0.4, -0.6)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    ax.locator_params(axis="x", nbins=3)


def _draw_crowd(ax: Any, values: np.ndarray) -> None:
    if limits := usual_range(values):
        shown = np.clip(values[np.isfinite(values)], *limits)
        ax.hist(shown, 25, range=limits, color=MODEL, alpha=0.6)
    ax.locator_params(nbins=3)
