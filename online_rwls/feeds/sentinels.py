"""Numbers that an instrument writes in place of a reading, such as -9999 or 9.9E+37."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

FEWEST_OTHERS = 5  # values, from which a code must stand apart

_HUGE = 1e20  # overload codes and fill values: 9.9E+37, 3.4E+38, 1E+30
_NINES = re.compile(r"-?9{2,}(?:\.9+)?|-9\.9+|-?9{4,}0+|-?10{6,}")
# The ends of the integer types, and the error codes of Campbell loggers and DS18B20 thermometers.
_CODES = {2.0**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)} | {6999.0, 7999.0}
_CODES |= {-code for code in _CODES} | {-127.0, -888.0, -8888.0, 327.67, -327.68, 655.35}
_CODES |= {-273.15, -999.25}
_MOST_AT_EACH_END = 4
_MOST_SUSPECTS = 32


def _may_be_sentinel(value: float) -> bool:
    round_and_negative = value <= -100 and value % 100 == 0
    nines = _NINES.fullmatch(f"{value:.12g}") is not None
    return abs(value) >= _HUGE or value in _CODES or nines or round_and_negative


@dataclass
class Extremes:
    """A column's extreme values that look like sentinels, and the range of the rest."""

    low: float = math.inf
    high: float = -math.inf
    n_others: int = 0
    suspects: dict[float, tuple[int, int]] = field(default_factory=dict)  # count and first line

    def see(self, values: np.ndarray, lines: np.ndarray) -> None:
        if (absent := np.isnan(values)).any():
            values, lines = values[~absent], lines[~absent]
        for extreme in (np.min, np.max):
            for _ in range(_MOST_AT_EACH_END):
                if not len(values) or not _may_be_sentinel(value := float(extreme(values))):
                    break
                if value not in self.suspects and len(self.suspects) >= _MOST_SUSPECTS:
                    break
                same = values == value
                count, line = self.suspects.get(value, (0, int(lines[same.argmax()])))
                self.suspects[value] = count + int(same.sum()), line
                values, lines = values[~same], lines[~same]
        if len(values):
            self.low, self.high = min(self.low, values.min()), max(self.high, values.max())
            self.n_others += len(values)

    def sentinels(self, fewest_others: int = FEWEST_OTHERS) -> dict[float, tuple[int, int]]:
        """The suspects that stand further from the other values than those do from each other."""
        spread = self.high - self.low

        def stands_apart(value: float) -> bool:
            if not self.n_others and len(self.suspects) == 1:  # a channel that was off throughout
                return abs(value) >= 999 and self.suspects[value][0] >= fewest_others
            if abs(value) >= _HUGE:
                return self.n_others > 0 and max(-self.low, self.high) < abs(value) / 1e6
            gap = max(self.low - value, value - self.high)
            # Below a quantity that is never negative, as -200 is, a smaller gap is telling.
            telling = spread / 10 if value < 0 <= self.low else spread
            return self.n_others >= fewest_others and gap > telling > 0

        return {value: found for value, found in self.suspects.items() if stands_apart(value)}
