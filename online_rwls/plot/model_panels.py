"""The panels that show what a streaming model has learned: its parameters and its noise."""

from typing import Any

import numpy as np

from online_rwls.model.catalogue import innermost
from online_rwls.model.serial_correlation import CORRELATED
from online_rwls.plot import canvas
from online_rwls.plot.canvas import ALARM, MODEL, READING, finish, literal, say, usual_range, within
from online_rwls.plot.history import History
from online_rwls.plot.time_axis import TimeAxis
from online_rwls.stream.results.noise_level import law_unit, noise_std, relative_law

_MOST_PARAMETERS = 12
_COLUMNS = 3


def n_parameter_rows(history: History) -> int:
    return -(-max(len(_parameter_names(history)), 1) // _COLUMNS)


def _parameter_names(history: History) -> list[Any]:
    return list(history._estimate().params)[:_MOST_PARAMETERS]


def draw_parameters(history: History, figure: Any) -> None:
    estimates = [one for one in (*history._estimates, history._estimate()) if one.params]
    names = _parameter_names(history)
    title = "Parameters with 95% intervals"
    if not names:
        say(figure.add_subplot(), title, "nothing learned yet")
        return
    if history._subject()._errors_shown == CORRELATED:
        title += ", allowing for serially correlated errors"
    if len(estimates[-1].params) > len(names):
        title += f" (first {len(names)} of {len(estimates[-1].params)})"
    canvas.set_heading(figure, title)
    track = history._track
    places = np.array([one.time if track.is_timed else one.row + 1 for one in estimates], float)
    n_columns = min(len(names), _COLUMNS)
    for index, name in enumerate(names):
        ax = figure.add_subplot(-(-len(names) // n_columns), n_columns, index + 1)
        axis = TimeAxis(ax, history)
        at, path = axis.at(places), np.array([one.params.get(name, np.nan) for one in estimates])
        edges = np.array([one.intervals.get(name, (np.nan, np.nan)) for one in estimates]).T
        settled = slice(len(path) // 20, None)  # the first estimates are wild
        limits = usual_range(np.concatenate([path[settled], *edges[:, settled]]), tail=0.05)
        if limits:
            ax.fill_between(at, *within(limits, *edges), color=MODEL, alpha=0.25, linewidth=0)
            ax.set_ylim(limits)
        ax.plot(at, path, color=MODEL, linewidth=1.2)
        if not history._dated:
            ax.locator_params(axis="x", nbins=4)
        finish(ax, "", axis.label())
        ax.set_title(f"{literal(name)} = {path[-1]:.5g}", fontsize=9)


def draw_noise(ax: Any, history: History) -> Any:
    title, sample = "Spread of the errors", history._track.sample
    sample = sample[np.isfinite(sample["z"]) & np.isfinite(sample["upper"]) & (sample["w"] > 0)]
    if len(sample) < 3:
        return say(ax, title, "too few readings yet")
    model, sample = innermost(history._subject()), sample[np.argsort(sample["prediction"])]
    mean = sample["prediction"]
    size = np.abs(sample["y"] - mean) * np.sqrt(sample["w"])
    low, high = usual_range(mean) or (0.0, 1.0)
    grid = np.linspace(max(low, mean[0]), min(high, mean[-1]), 200)
    law = noise_std(model._state, grid)
    ylabel = "|error|" if (sample["w"] == 1).all() else "|error| at weight 1"
    if len(variances := sensor_variances(model)) > 1:  # put the sensors on one scale
        size = size / np.sqrt([variances.get(label, np.inf) for label in sample["sensor"]])
        ylabel += " / the sensor's level"
        law = np.sqrt(relative_law(model._state, grid) / law_unit(model._state))
    alpha = 0.3 if len(mean) > 200 else 0.8
    ax.plot(mean, size, ".", color=READING, alpha=alpha, markersize=3, label="errors")
    bins = np.array_split(np.arange(len(mean)), np.clip(len(mean) // 40, 1, 15))
    spreads = np.array([_spread(size[rows]) for rows in bins])
    centres = [np.median(mean[rows]) for rows in bins]
    ax.plot(centres, spreads, "o", color=ALARM, markersize=5, label="their standard deviation")
    if np.isfinite(law).any():
        ax.plot(grid, law, color=MODEL, linewidth=2, label="the model's noise law")
    ax.set(xlim=(low, high), ylim=(0, 3 * spreads.max() or 1.0))
    return finish(ax, title, "prediction", ylabel)


def sensor_variances(model: Any) -> dict[Any, float]:
    """Empty for a model that does not tell sensors apart."""
    return getattr(innermost(model), "sensor_variances", {})


def _spread(sizes: np.ndarray) -> float:
    """The root mean square, without errors so gross that they would be all of it."""
    usual = sizes[sizes <= 10 * np.quantile(sizes, 0.75)]
    return float(np.sqrt(np.mean(usual**2)))
