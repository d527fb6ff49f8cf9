"""A row's error: the size that its forecast expects, and what the noise record learns from it."""

import math

import numpy as np

from online_rwls.kernels.runtime.jit import inlined
from online_rwls.kernels.runtime.memory import Pointer
from online_rwls.kernels.tracking.error_scale import as_noise, observe
from online_rwls.kernels.tracking.layout import block, settings_of, step_of


@inlined
def set_std(state: Pointer, row: Pointer, noise_at: int, estimation: float) -> None:
    """Finish a forecast: `estimation` is the mean's variance, in the units of the law."""
    step, noise = step_of(row), as_noise(block(state, noise_at))
    step.noise_at = noise_at
    step.noise = step.law / step.precision
    step.spread = math.sqrt(step.noise + estimation)
    step.std = step.spread * (noise.scale if noise.count > 0.0 else np.inf)


@inlined
def widen(row: Pointer, variance: float) -> None:
    """Add to the variance of a forecast whose std is positive and finite."""
    step = step_of(row)
    widening = math.sqrt(1.0 + variance / step.std / step.std)
    step.spread, step.std = step.spread * widening, step.std * widening


@inlined
def observe_error(state: Pointer, row: Pointer, noise_at: int) -> tuple[float, bool]:
    """Show a noise record the row's error.

    Return its size in spreads, less any spell of noise under way, and whether it was informative.
    """
    step, noise = step_of(row), block(state, noise_at)
    error = step.target - step.mean
    size = abs(error) / step.spread if step.spread < np.inf else np.inf
    calm = as_noise(noise).slow / as_noise(noise).scale if as_noise(noise).count else 1.0
    return size * calm, observe(noise, step.target, error, size, settings_of(state).robust)
