"""Pictures of a batch fit."""

from typing import Any

import numpy as np

from online_rwls.model.arguments import check_level
from online_rwls.model.before_after import BeforeAfter
from online_rwls.model.columns import as_floats
from online_rwls.model.serial_correlation import CORRELATED
from online_rwls.plot.canvas import (
    ALARM,
    MODEL,
    READING,
    draw_sensors,
    finish,
    literal,
    new_figure,
    say,
    usual_range,
)
from online_rwls.plot.comparison import COMPARISON_HEIGHT, draw_comparison

_HEIGHT = 7.5  # inches
_MARGIN = 1.05  # room for the marks that are off the scale
_MOST_POINTS = 5000
_MOST_CURVES = 6
_MOST_ROWS_FOR_REGION = 20_000  # each point of the grid costs a pass over the rows
_GRID, _REACH = 45, 2.5  # the grid's points a side, and its half-width in radii of the ellipse


def fit(
    result: Any,
    name: str = "reading",
    pair: tuple[str, str] | None = None,
    level: float = 0.95,
    raw: Any = None,
) -> Any:
    """A batch fit: its curve and band, its standardised residuals, and a confidence region.

    The exact region is drawn beside the asymptotic ellipse wherever the fit has one. If the
    errors are serially correlated, the plot says so and the ellipse allows for it.

    Parameters
    ----------
    result
        What `online_rwls.fit` returned.
    name
        What was measured, for the labels.
    pair
        The two parameters of the region. By default the gain, whose term moves the mean most,
        and the one whose estimate is most correlated with it.
    level
        The probability of the prediction band and of the region.
    raw
        The sensor's own estimate in each row of the data, to draw before and after.

    Returns
    -------
    matplotlib.figure.Figure
        No window is opened.
    """
    if not hasattr(result, "exact_region"):
        raise TypeError(f"result must come from online_rwls.fit, not be a {type(result).__name__}")
    check_level(level)
    chosen = _chosen_pair(result, pair)
    has_sensors = len(result.sensor_variances) > 1
    page = figure = new_figure(11, _HEIGHT + COMPARISON_HEIGHT * (raw is not None))
    if raw is not None:
        figure, below = page.subfigures(2, height_ratios=(_HEIGHT, COMPARISON_HEIGHT))
    bottom = ["residuals", "region", "sensors"][: 2 + has_sensors]
    panels = figure.subplot_mosaic([["curve"] * len(bottom), bottom])
    data = result._data
    fitted = data.y - result.residuals[data.used]
    # Evenly spaced rows, and the worst ones, which are what one looks for.
    worst = np.argsort(-np.abs(np.nan_to_num(result._z)))[:50]
    rows = np.union1d(np.arange(0, len(fitted), -(-len(fitted) // _MOST_POINTS)), worst)
    _draw_curve(panels["curve"], result, fitted, rows, literal(name), level)
    _draw_residuals(panels["residuals"], result, fitted, rows)
    _draw_region(panels["region"], result, chosen, level)
    if has_sensors:
        draw_sensors(panels["sensors"], result.sensor_variances, bool(result.variance_params))
    if raw is not None:
        if len(raw := as_floats(raw, "raw")) != len(data.used):
            raise ValueError(f"raw has {len(raw):,} rows, but the data had {len(data.used):,}")
        columns, totals = (data.y, raw[data.used], fitted), BeforeAfter()
        totals.add(*columns)
        draw_comparison(below, totals, tuple(column[rows] for column in columns), name)
    return page


def _draw_curve(
    ax: Any, result: Any, fitted: np.ndarray, rows: np.ndarray, name: str, level: float
) -> None:
    data, inputs = result._data, result._inputs
    one_input = len(inputs) == 1
    if one_input:
        x, xlabel = data.columns[inputs[0]], literal(inputs[0])
    elif np.ptp(fitted):
        x, xlabel = fitted, "fitted value"
    else:
        x, xlabel = np.arange(len(fitted)) + 1.0, "row"
    grid = np.linspace(x.min(), x.max(), 400)
    size = 7 if len(rows) < 100 else 3
    labels = data.labels if 1 < len(data.labels) <= _MOST_CURVES else [None]
    for code, label in enumerate(labels):
        own = rows if label is None else rows[data.codes[rows] == code]
        colour = READING if label is None else f"C{code + 1}"
        text = "reading" if label is None else f"sensor {literal(label)}"
        ax.plot(x[own], data.y[own], ".", color=colour, markersize=size, alpha=0.8, label=text)
    if one_input:
        curves = [result.predict({inputs[0]: grid}, label) for label in data.labels[:_MOST_CURVES]]
    else:
        curves = [grid if np.ptp(fitted) else np.full_like(grid, fitted[0])]
    for index, curve in enumerate(curves):
        ax.plot(grid, curve, color=MODEL, linewidth=1.5, label=None if index else "fit")
    # Each sensor has its own band, where they are few enough to tell apart.
    follows_x = one_input and not result._task.law.inputs
    for code, label in enumerate(labels if result.converged else ()):
        if follows_x and (label is not None or not result._task.mean.parts):
            typical = np.median(data.w if label is None else data.w[data.codes == code])
            at, ends = grid, result.predict_interval({inputs[0]: grid}, level, typical, label)
        else:
            own = rows if label is None else rows[data.codes[rows] == code]
            at, ends = _band_through_rows(result, x, fitted, own, level)
        text = f"{100 * level:g}% prediction band" + ", at the median weight" * bool(np.ptp(data.w))
        colour = MODEL if label is None else f"C{code + 1}"
        ax.fill_between(
            at, *ends, color=colour, alpha=0.18, linewidth=0, label=None if code else text
        )
    finish(ax, "Readings and fit" + ("" if result.converged else " (not converged)"), xlabel, name)


def _band_through_rows(
    result: Any, x: np.ndarray, fitted: np.ndarray, rows: np.ndarray, level: float
) -> tuple[np.ndarray, Any]:
    """Where the band depends on more than x: its median width in each stretch of the rows."""
    half = result._bands.at_fitted_rows(rows, float(np.median(result._data.w)), level)
    order = np.argsort(x[rows])
    stretches = np.array_split(order, min(len(order), 30))
    centres = [np.median(x[rows][stretch]) for stretch in stretches]
    half = np.interp(x[rows][order], centres, [np.median(half[stretch]) for stretch in stretches])
    return x[rows][order], (fitted[rows][order] - half, fitted[rows][order] + half)


def _draw_residuals(ax: Any, result: Any, fitted: np.ndarray, rows: np.ndarray) -> None:
    x, z, title, xlabel = fitted[rows], result._z[rows], "Standardised residuals", "fitted value"
    if result._errors_shown == CORRELATED:  # which shows only in the order of the rows
        x, xlabel = np.flatnonzero(result._data.used)[rows], "row"
        title += f"\n(serially correlated: {result._autocorrelation:.2f} at lag 1)"
    ax.axhspan(-2, 2, color=MODEL, alpha=0.15, linewidth=0)
    ax.axhline(0, color=MODEL, linewidth=1)
    low, high = usual_range(z, tail=0.1) or (0.0, 0.0)
    reach = max(4.0, -low, high)
    beyond = np.abs(z) > reach
    ax.plot(x[~beyond], z[~beyond], ".", color=READING, markersize=7 if len(z) < 100 else 3)
    if beyond.any():
        edge = np.sign(z[beyond]) * reach
        ax.plot(x[beyond], edge, "x", color=ALARM, label="off the scale")
    ax.set_ylim(-_MARGIN * reach, _MARGIN * reach)
    finish(ax, title, xlabel, "z")


def _chosen_pair(result: Any, pair: tuple[str, str] | None) -> list[int]:
    """The indexes of two free, identified parameters; none if the fit has fewer."""
    names, errors = list(result.params), np.array(list(result.stderr.values()))
    usable = np.flatnonzero((errors > 0) & (errors < np.inf))
    if pair is not None:
        allowed = [names[index] for index in usable]
        if len(pair) != 2 or len(set(pair) & set(allowed)) != 2:
            raise ValueError(f"pair must be two of the parameters {allowed}, not {pair!r}")
        return [names.index(name) for name in pair]
    if len(usable) < 2:
        return []
    point = np.array(list(result.params.values()))
    moves = np.abs(point) * result._task.problem.mean_values(point)[1:].std(axis=1)
    gain = usable[np.nan_to_num(moves[usable]).argmax()]
    others = usable[usable != gain]
    return sorted([gain, others[np.abs(result.covariance[gain, others] / errors[others]).argmax()]])


def _draw_region(ax: Any, result: Any, pair: list[int], level: float) -> None:
    from scipy.special import fdtri

    title = f"{100 * level:g}% confidence region"
    errors = np.array(list(result.stderr.values()))
    if not pair or np.isinf(errors).any():
        say(
            ax, title, "needs two parameters with standard errors,\nand none that is not identified"
        )
        return
    names, centre = list(result.params), np.array(list(result.params.values()))
    n_free = np.count_nonzero(errors)
    radius = np.sqrt(n_free * fdtri(n_free, max(result.n_rows - n_free, 1), level))
    # Maps the unit circle to the ellipse. The other parameters follow at their likeliest values.
    across = result.covariance[:, pair] / errors[pair]
    variances, axes = np.linalg.eigh(across[pair] / errors[pair, None])
    stretch = radius * across @ axes / np.sqrt(np.maximum(variances, 1e-15))

    correlated = result._errors_shown == CORRELATED
    if correlated:
        wide, degrees = result._errors(CORRELATED)
        if np.isinf(wide[pair]).any():
            say(ax, title, "the errors are serially correlated,\nand one row decides a parameter")
            return
        joint = np.sqrt(n_free * fdtri(n_free, np.min(degrees[pair]), level))
        stretch[pair] *= (wide[pair] / errors[pair])[:, None] * joint / radius

    angles = np.linspace(0, 2 * np.pi, 200)
    ellipse = centre[pair, None] + stretch[pair] @ [np.cos(angles), np.sin(angles)]
    ax.plot(*ellipse, "--", color=ALARM, linewidth=1.3, label="asymptotic")
    ax.plot(*centre[pair], "+", color=READING, markersize=9, label="estimate")
    if correlated:
        title += "\n(for serially correlated errors)"
    elif missing := _draw_exact(ax, result, centre, stretch, pair, level):
        title += f"\n(no exact one: {missing})"
    ax.locator_params(nbins=5)
    finish(ax, title, *(literal(names[index]) for index in pair))
    rising = result.covariance[pair[0], pair[1]] > 0
    ax.legend(fontsize=8, frameon=False, loc="upper left" if rising else "upper right")


def _draw_exact(
    ax: Any, result: Any, centre: np.ndarray, stretch: np.ndarray, pair: list[int], level: float
) -> str:
    """Fill the exact region, or say why not."""
    if result.n_rows > _MOST_ROWS_FOR_REGION:
        return "too many rows to draw it"
    try:
        region = result.exact_region(level)
    except ValueError:
        return "the weights are estimated"
    steps = np.linspace(-_REACH, _REACH, _GRID)
    points = centre + np.stack(np.meshgrid(steps, steps), axis=-1) @ stretch.T
    problem = result._task.problem
    allowed = ((problem.lower <= points) & (points <= problem.upper)).all(axis=-1)
    statistic = np.full(allowed.shape, np.inf)
    statistic[allowed] = [region.statistic(point) for point in points[allowed]]
    height = np.sqrt(np.minimum(statistic / region.threshold, 4))
    x, y = points[..., pair[0]], points[..., pair[1]]
    limits = ax.dataLim.frozen()
    filled = ax.contourf(x, y, height, levels=[-1, 1], colors=[MODEL], alpha=0.3)
    ax.fill([], [], color=MODEL, alpha=0.3, linewidth=0, label="exact")
    # Frame the two regions, not the whole grid.
    corners = np.concatenate([limits.get_points(), *(path.vertices for path in filled.get_paths())])
    low, high = corners.min(axis=0), corners.max(axis=0)
    low, high = low - 0.1 * (high - low), high + 0.1 * (high - low)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return ""
