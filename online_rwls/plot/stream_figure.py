"""Pictures of a streaming model and its history."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from online_rwls.model.catalogue import innermost, layers
from online_rwls.model.text import counted
from online_rwls.plot.canvas import (
    axes_or_new,
    draw_sensors,
    literal,
    new_figure,
    whole_figure,
)
from online_rwls.plot.comparison import COMPARISON_HEIGHT, draw_comparison
from online_rwls.plot.effects_figure import draw_effects, effects_height
from online_rwls.plot.fleet_figure import draw_overview, overview_height
from online_rwls.plot.history import History
from online_rwls.plot.model_panels import (
    draw_noise,
    draw_parameters,
    n_parameter_rows,
    sensor_variances,
)
from online_rwls.plot.row_panels import (
    draw_agreement,
    draw_errors,
    draw_readings,
    draw_rows,
    shade_alarms,
)
from online_rwls.plot.totals import figures
from online_rwls.plot.track import Track, compared
from online_rwls.stream.inputs.ages import ahead_in_words

_HEADING = 0.5  # inches


def report(history: History, name: str = "reading") -> Any:
    """All the panels that apply to the model, on one page.

    For a `Fleet` it is an overview of all keys, unless the history was given a key to
    follow.

    Parameters
    ----------
    history
        A `History` that has run the model.
    name
        What was measured, for the labels.

    Returns
    -------
    matplotlib.figure.Figure
        No window is opened.
    """
    _check(history)
    if history._wants_overview:
        return _fleet_report(history, name)
    track, model = history._track, history._subject()
    read = _has_readings(history)
    ratios = (3.0, 2.3) if read else (3.0,)  # of the readings and their errors
    heights = {"stream": sum(ratios), "comparison": 0.0, "parameters": 0.0, "details": 3.0}
    if not history._frozen:
        heights["parameters"] = 1.9 * n_parameter_rows(history) + 0.4
    details: list[Callable[[Any], Any]] = []
    if track.n_rows > 2 * len(track.recent) > 0:  # then the band needs a closer look
        details.append(partial(_draw_last_rows, history, name))
    if read:
        details += [partial(agreement, history, name=name), partial(noise, history)]
    if any(label is not None for label in sensor_variances(model)):
        details.append(partial(sensors, model))
    heights["details"] *= bool(details)
    if found := hasattr(core := innermost(model), "_effects") and core._effects():
        heights["effects"] = effects_height(found)

    figure, parts = _page(history, track, heights, name)
    stream = parts["stream"]
    along = stream.subplots(len(ratios), squeeze=False, sharex=True, height_ratios=ratios)[:, 0]
    readings(history, along[0], name)
    if read:
        errors(history, along[1])
        along[0].set_xlabel("")
    if "parameters" in parts:
        draw_parameters(history, parts["parameters"])
    for place, draw in enumerate(details):
        draw(parts["details"].add_subplot(1, len(details), place + 1))
    if found:
        draw_effects(found, parts["effects"], name)
    return figure


def _fleet_report(history: History, name: str) -> Any:
    read = bool(np.isfinite(history._whole.sample["y"]).any())
    heights = {"overview": overview_height(history), "all keys": 2.8 * read, "one key": 2.8}
    figure, parts = _page(history, history._whole, heights, name)
    draw_overview(parts["overview"], history)
    if read:
        left, right = parts["all keys"].subplots(1, 2, width_ratios=(3, 1))
        draw_errors(left, history, history._whole, "Errors of all keys")
        draw_agreement(right, history._whole, name)
    readings(history, parts["one key"].add_subplot(), name)
    return figure


def _page(
    history: History, track: Track, heights: dict[str, float], name: str
) -> tuple[Any, dict[str, Any]]:
    """A page with its heading and any comparison, and a part for each name that has a height."""
    heights = heights | {"comparison": COMPARISON_HEIGHT * bool(track.before_after.before.n)}
    heights = {name: height for name, height in heights.items() if height}
    figure = new_figure(11, sum(heights.values()) + _HEADING)
    figure.suptitle(_heading(history, track), x=0.005, ha="left", fontsize=11)
    stack = figure.subfigures(len(heights), squeeze=False, height_ratios=list(heights.values()))
    parts = dict(zip(heights, stack[:, 0], strict=True))
    if "comparison" in parts:
        draw_comparison(parts["comparison"], track.before_after, compared(track.sample), name)
    return figure, parts


def _heading(history: History, track: Track) -> str:
    """Which model predicted, from how far back, and how well."""
    kinds = " of ".join(layers(history.model))
    how = f"{'backtest, ' * (history._ahead != 1)}{ahead_in_words(history._ahead)}"
    lines = [f"{kinds}: {'applied as saved' if history._frozen else how}"]
    if (found := figures(track.sums))["n"]:
        lines.append(
            f"RMSE {found['rmse']:.4g}, bias {found['bias']:+.3g}; {found['coverage']:.1%} of "
            f"{counted(int(found['n']), 'reading')} inside the {100 * history._level:g}% interval"
        )
    return "\n".join(lines)


def readings(history: History, ax: Any = None, name: str = "reading") -> Any:
    """The readings and their predictions, with outliers marked.

    Up to 600 rows are drawn each with its band; of more, the means over periods are drawn.

    Parameters
    ----------
    history
        A `History` that has run the model.
    ax
        The matplotlib axes to draw in. None makes a new figure.
    name
        What was measured, for the labels.

    Returns
    -------
    matplotlib.figure.Figure
        No window is opened.
    """
    _check(history)
    title = "Readings" if _has_readings(history) else "Predictions"
    if history._is_fleet:
        title += f" of {literal(history.key)}, one of {len(history.model):,} keys"
    draw_readings(ax := axes_or_new(ax, 10, 3.5), history, title, name)
    shade_alarms(ax, history)
    return whole_figure(ax)


def errors(history: History, ax: Any = None) -> Any:
    """Each reading minus its prediction, against time or the row number, with the band.

    Parameters
    ----------
    history
        A `History` that has run the model.
    ax
        The matplotlib axes to draw in. None makes a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        No window is opened.
    """
    _check(history)
    draw_errors(ax := axes_or_new(ax, 10, 3.0), history, history._track, "Errors")
    shade_alarms(ax, history)
    return whole_figure(ax)


def agreement(history: History, ax: Any = None, name: str = "reading") -> Any:
    """The readings against their predictions, with the line on which the two agree.

    Parameters
    ----------
    history
        A `History` that has run the model.
    ax
        The matplotlib axes to draw in. None makes a new figure.
    name
        What was measured, for the labels.

    Returns
    -------
    matplotlib.figure.Figure
        No window is opened.
    """
    _check(history)
    return draw_agreement(axes_or_new(ax, 4.5, 4.5), history._track, name)


def fleet(history: History) -> Any:
    """The error, bias, coverage and first parameters of each key of a `Fleet`.

    Parameters
    ----------
    history
        A `History` that has run the model.

    Returns
    -------
    matplotlib.figure.Figure
        No window is opened.
    """
    _check(history)
    if not history._is_fleet:
        raise TypeError(f"the history is of a {type(history.model).__name__}, not of a Fleet")
    figure = new_figure(11, overview_height(history))
    draw_overview(figure, history)
    return figure


def _has_readings(history: History) -> bool:
    return not history._frozen or bool(np.isfinite(history._track.sample["y"]).any())


def _draw_last_rows(history: History, name: str, ax: Any) -> None:
    recent = history._track.recent
    draw_rows(ax, history, recent, f"The last {len(recent)} predictions", name)
    if ax.get_legend():
        ax.get_legend().remove()


def parameters(history: History) -> Any:
    """The path of each parameter (of the first 12) with its 95% confidence interval.

    Parameters
    ----------
    history
        A `History` that has run the model.

    Returns
    -------
    matplotlib.figure.Figure
        No window is opened.
    """
    _check(history)
    figure = new_figure(10, 2.2 * n_parameter_rows(history) + 0.4)
    draw_parameters(history, figure)
    return figure


def noise(history: History, ax: Any = None) -> Any:
    """The size of the prediction errors against the prediction, with the model's noise law.

    Parameters
    ----------
    history
        A `History` that has run the model.
    ax
        The matplotlib axes to draw in. None makes a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        No window is opened.
    """
    _check(history)
    return draw_noise(axes_or_new(ax), history)


def sensors(model: Any, ax: Any = None) -> Any:
    """The noise of each sensor.

    Parameters
    ----------
    model
        A model or a batch fit that was given `sensor=`.
    ax
        The matplotlib axes to draw in. None makes a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        No window is opened.
    """
    model = innermost(model)
    if not hasattr(model, "sensor_variances"):
        raise TypeError(f"a {type(model).__name__} does not tell sensors apart")
    return draw_sensors(axes_or_new(ax), model.sensor_variances, bool(model.variance_params))


def _check(history: object) -> None:
    if not isinstance(history, History):
        raise TypeError(f"history must be a plot.History, not {type(history).__name__}")
