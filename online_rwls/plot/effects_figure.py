"""How the mean of a FlexibleRWLS depends on each input, and on its past."""

from typing import Any

import numpy as np

from online_rwls.plot.canvas import ALARM, MODEL, READING, finish, literal, new_figure, say
from online_rwls.stream.flexible.findings import STEP_ROWS, Effects
from online_rwls.stream.flexible_rwls import FlexibleRWLS
from online_rwls.stream.monitor import Monitor

_COLUMNS, _ROW_HEIGHT = 5, 2.3
_LOW_AND_HIGH = {0.1: MODEL, 0.9: ALARM}  # quantiles of the input that changes a gain most


def effects(model: FlexibleRWLS | Monitor, name: str = "reading") -> Any:
    """How the long-run mean depends on each input, and on its past.

    An input's first panel is the mean as that input varies, over the rows that the model has kept.
    If its gain depends on another input, the panel adds the mean where that one is low and high.
    The second panel follows the mean after a lasting rise of 1 in the input, if its past matters.

    Parameters
    ----------
    model
        A `FlexibleRWLS`, a `Monitor` of one, or one key's from a `Fleet`.
    name
        What was measured, for the labels.

    Returns
    -------
    matplotlib.figure.Figure
        No window is opened.
    """
    model = model.model if isinstance(model, Monitor) else model
    if not isinstance(model, FlexibleRWLS):
        raise TypeError(
            f"plot.effects needs a FlexibleRWLS, not {type(model).__name__}; "
            "for a Fleet of them, pass fleet[key]"
        )
    found = model._effects()
    columns = min(len(found.names), _COLUMNS) if found else 1
    figure = new_figure(max(2.6 * columns, 5.0), effects_height(found))
    draw_effects(found, figure, name)
    return figure


def _shape(found: Effects) -> tuple[int, int]:
    """The rows of inputs, and the panels of each."""
    return -(-len(found.names) // _COLUMNS), 1 + found.has_lags


def effects_height(found: Effects | None) -> float:
    return _ROW_HEIGHT * (np.prod(_shape(found)) if found else 1)


@np.errstate(all="ignore")
def draw_effects(found: Effects | None, figure: Any, name: str) -> None:
    if found is None:
        say(figure.add_subplot(), "Effects of the inputs", "too few readings to look beyond a line")
        return
    (rows, panels), first = _shape(found), None
    grid = figure.add_gridspec(rows * panels, min(len(found.names), _COLUMNS))
    for j in range(len(found.names)):
        row, column = divmod(j, _COLUMNS)
        ax = figure.add_subplot(grid[row * panels, column], sharey=first)
        first, label = first or ax, "" if column else literal(name)
        _draw_curve(found, j, ax, label)
        if found.has_lags:
            _draw_past(found, j, figure.add_subplot(grid[row * panels + 1, column]), label)


def _draw_curve(found: Effects, j: int, ax: Any, label: str) -> None:
    ax.plot(*found.curve(j), color=READING)
    others = [(found.interaction(i, j), i) for i in range(len(found.names)) if i != j]
    size, other = max(others, default=(0.0, j))
    for share, colour in _LOW_AND_HIGH.items() if size > found.notable else ():
        value = float(np.quantile(found.inputs[:, other], share))
        words = f"{literal(found.names[other])} = {value:.4g}"
        ax.plot(*found.curve(j, {other: value}), color=colour, linewidth=1, label=words)
    values, along = found.inputs[:, j], ax.get_xaxis_transform()
    ax.plot(values, np.full(len(values), 0.02), "|", color=READING, alpha=0.2, transform=along)
    finish(ax, "Effect", literal(found.names[j]), label)


def _draw_past(found: Effects, j: int, ax: Any, label: str) -> None:
    labels = f"rows after {literal(found.names[j])} rises by 1", label and f"change in {label}"
    if not found.memory(j) > found.notable:
        say(ax, "Step response", "no lag found", *labels)
        return
    response, final = found.step_response(j)
    shown = 8 * max(abs(found.delay(j)), 2) >= STEP_ROWS
    ax.plot(STEP_ROWS[shown], response[shown], color=MODEL)
    ax.axhline(final, color=READING, linewidth=0.8, linestyle="--")
    ax.axhline(0.0, color=READING, linewidth=0.5)
    finish(ax, "Step response", *labels)
