"""The sensor against the reference, before calibration and after."""

from typing import Any

import numpy as np

from online_rwls.model.before_after import STAGES, BeforeAfter
from online_rwls.plot.canvas import (
    ALARM,
    MODEL,
    finish,
    literal,
    say,
    scatter,
    usual_range,
)

COMPARISON_HEIGHT = 4.0  # inches
_COMPARABLE = 3.0  # a raw estimate whose range is wider by more than this would flatten the other


def draw_comparison(
    figure: Any, totals: BeforeAfter, rows: tuple[np.ndarray, ...], name: str
) -> None:
    """`rows` are a sample of the reference, the raw estimate and the calibrated one."""
    reference, *estimates = np.array(rows)[:, np.isfinite(rows).all(axis=0)]
    across = usual_range(reference)
    heights = [usual_range(np.concatenate([reference, one])) or (0.0, 1.0) for one in estimates]
    if np.ptp(heights) < _COMPARABLE * np.ptp(heights[1]):
        heights = [(np.min(heights), np.max(heights))] * 2
    panels = zip(STAGES, ("raw", "calibrated"), estimates, heights, strict=True)
    for ax, (stage, kind, values, height) in zip(figure.subplots(1, 2), panels, strict=True):
        title = f"{stage.capitalize()} calibration"
        if across is None:
            say(ax, title, "no row has the raw estimate,\na prediction and a reading")
            continue
        slope, offset, r_squared, rmse = totals.figures()[stage].values()
        scatter(ax, reference, values)
        ax.plot(across, across, color=MODEL, linewidth=1, label="agreement")
        line = f"slope {slope:.4g}, offset {offset:.4g}"
        ax.plot(across, offset + slope * np.array(across), "--", color=ALARM, label=line)
        ax.set(xlim=across, ylim=height)
        title += f": R² {r_squared:.3f}, RMSE {rmse:.4g}"
        finish(ax, title, literal(name), f"{kind} estimate")
