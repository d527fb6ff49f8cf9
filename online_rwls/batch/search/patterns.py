"""What a fit has left in its residuals: a smooth trend, a narrow feature, or a wave."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from online_rwls.kernels.batch.scan import scan
from online_rwls.kernels.policies.extremes import TINY
from online_rwls.kernels.runtime.jit import Floats, Ints

_OVERSAMPLING, _MOST_BINS = 4, 1 << 20


def beyond_chance(n_rows: float) -> float:
    """A gain in log-likelihood that noise alone seldom gives, at any of n places or frequencies."""
    return math.log(n_rows) + 5.0


class Pattern(NamedTuple):
    """Residuals along one input."""

    z: Floats  # in the input's order
    order: Ints | None  # None if that is the order given
    correlation: float  # between neighbours
    score: float  # of the strongest run of one sign: about twice the log-likelihood that it holds
    run: slice

    @property
    def evidence(self) -> float:
        """The correlation as a Student statistic, on about as many degrees as there are rows."""
        return self.correlation * math.sqrt(len(self.z) / max(1 - self.correlation**2, TINY))

    @property
    def is_suspect(self) -> bool:
        """Whether a better fit is worth looking for. A few sound fits in a thousand are."""
        n = len(self.z)
        # No run can score more than n, so a short series must be judged by a share of that.
        return self.evidence > 3.0 or self.score > min(2 * beyond_chance(n), n / 2)


def pattern_along(x: Floats, z: Floats) -> Pattern:
    order = None
    if np.count_nonzero(x[1:] > x[:-1]) < len(x) - 1:
        ordered = x[order := x.argsort()]
        # Replicates are shuffled, in case they were sorted by their readings.
        if np.count_nonzero(ordered[1:] == ordered[:-1]):
            order = np.random.default_rng(0).permutation(len(x))
            order = order[x[order].argsort()]
        z = z[order]
    correlation, score, first, end = scan(z)
    return Pattern(z, order, correlation, score, slice(first, end))


def usual_gap(x: Floats) -> float:
    """The median distance between neighbouring values; NaN if there is only one."""
    gaps = np.diff(np.unique(x[np.isfinite(x)]))
    return float(np.partition(gaps, len(gaps) // 2)[len(gaps) // 2]) if len(gaps) else np.nan


def frequencies(x: Floats, z: Floats) -> Iterator[tuple[float, float]]:
    """The angular frequency in x, and the power, of each strong wave. Noise has a power of 1.

    The rows are put in fine bins, so that an FFT gives the periodogram of uneven inputs too.
    """
    finite = np.isfinite(x)
    x, z = x[finite], z[finite]
    if len(x) < 5 or not (span := np.ptp(x)):
        return
    gap = max(usual_gap(x), span / _MOST_BINS)
    width = max(gap / _OVERSAMPLING, span / _MOST_BINS)
    bins = np.bincount(((x - x.min()) / width).round().astype(int), z - z.mean())
    size = 1 << (_OVERSAMPLING * len(bins) - 1).bit_length()
    step = 2 * np.pi / (size * width)
    # Above Nyquist's frequency, evenly spaced rows show only aliases.
    power = np.abs(np.fft.rfft(bins, size)[: int(np.pi / gap / step) + 1]) ** 2 / (z @ z)
    lobe = math.ceil(2 * np.pi / span / step)
    for _ in range(3):
        k = int(np.argmax(power))
        if not power[k] > min(beyond_chance(len(z)), len(z) / 8):  # a pure wave has n/2
            return
        yield k * step, power[k]
        power[max(k - lobe, 0) : k + lobe + 1] = 0.0
