"""The look that all plots share, and the panels that stream and batch plots both draw."""

from collections.abc import Hashable, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from online_rwls.kernels.policies.extremes import HUGE
from online_rwls.model.text import printable

MODEL, READING, ALARM = "#0072b2", "#444444", "#d55e00"  # distinct to colour-blind eyes too
MOST_SENSORS = 20
MANY_DOTS = 300  # more would hide each other


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise ImportError("plots need matplotlib: pip install 'online-rwls[plot]'")


def new_figure(width: float, height: float) -> Any:
    require_matplotlib()
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def axes_or_new(ax: Any, width: float = 6.5, height: float = 4.0) -> Any:
    return new_figure(width, height).add_subplot() if ax is None else ax


def literal(name: object) -> str:
    """A user's name, which matplotlib must not take for mathematics."""
    text = printable(name)
    return (text if len(text) <= 40 else f"{text[:39]}…").replace("$", r"\$")


def finish(ax: Any, title: str, xlabel: str = "", ylabel: str = "") -> Any:
    ax.set_title(title, loc="left", fontsize=10, fontweight="bold")
    ax.set_xlabel(xlabel, fontsize=9)
    ax.set_ylabel(ylabel, fontsize=9)
    ax.tick_params(labelsize=8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(8)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=8, loc="best", framealpha=0.85, edgecolor="none")
    return whole_figure(ax)


def whole_figure(ax: Any) -> Any:
    """Even from within a subfigure."""
    return ax.figure.figure


def say(ax: Any, title: str, text: str, xlabel: str = "", ylabel: str = "") -> Any:
    """Finish a panel that has nothing to show, with the reason."""
    middle = {"ha": "center", "va": "center", "transform": ax.transAxes}
    ax.text(0.5, 0.5, text, color=READING, fontsize=9, wrap=True, **middle)
    ax.set(xticks=[], yticks=[])
    return finish(ax, title, xlabel, ylabel)


def set_heading(figure: Any, title: str) -> None:
    """The title of a group of panels."""
    figure.suptitle(title, x=0.005, ha="left", fontsize=10, fontweight="bold")


def scatter(ax: Any, x: np.ndarray, y: np.ndarray, label: str | None = None) -> None:
    """Dots, which are fainter where there are many."""
    alpha = 0.35 if len(x) > MANY_DOTS else 0.8
    ax.plot(x, y, ".", color=READING, markersize=3, alpha=alpha, label=label)


def usual_range(
    values: np.ndarray, tail: float = 0.01, margin: float = 0.06
) -> tuple[float, float] | None:
    """Limits that show all the values, except those so wild that they would flatten the rest."""
    values = values[np.abs(values) < HUGE]
    if not len(values):
        return None
    low = np.quantile(values, tail, method="higher")
    high = np.quantile(values, 1 - tail, method="lower")
    near = values[(values >= low - (high - low)) & (values <= high + (high - low))]
    low, high = (near.min(), near.max()) if high > low else (values.min(), values.max())
    margin = margin * (high - low) or 0.05 * abs(high) or 1.0
    return float(low - margin), float(high + margin)


def finite_median(values: np.ndarray) -> float:
    """0 if none is finite."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else 0.0


def within(limits: tuple[float, float], *edges: np.ndarray) -> list[np.ndarray]:
    """A band's edges kept near the limits, so that an infinite band fills the panel."""
    span = limits[1] - limits[0]
    return [np.clip(edge, limits[0] - span, limits[1] + span) for edge in edges]


def draw_sensors(ax: Any, variances: Mapping[Hashable, float], has_law: bool) -> Any:
    known = sorted(((v**0.5, str(label)) for label, v in variances.items() if 0 < v < np.inf))
    title = "Noise by sensor"
    xlabel = "factor on the law's standard deviation" if has_law else "standard deviation"
    if not known:
        return say(ax, title, "no sensor has a variance yet", xlabel)
    if len(known) > MOST_SENSORS:
        title += f" (best and worst of {len(known):,})"
        known = known[: MOST_SENSORS // 2] + known[-MOST_SENSORS // 2 :]
    bars = ax.barh(range(len(known)), [std for std, _ in known], color=MODEL, height=0.6)
    ax.bar_label(bars, fmt="%.3g", fontsize=8, padding=3)
    ax.set_yticks(range(len(known)), [literal(label) for _, label in known])
    ax.invert_yaxis()
    ax.margins(x=0.15)
    return finish(ax, title, xlabel)
