"""Checks of plain arguments, so that every entry point words its errors alike."""

from collections.abc import Collection
from numbers import Real
from typing import TypeGuard

import numpy as np


def is_number(value: object) -> TypeGuard[float]:
    """A real number of any type, but not True or False."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_level(level: object) -> float:
    if not is_number(level) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r:.80}"
        )


def check_flags(**flags: object) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {value!r:.80}")


def check_count(name: str, value: object, least: int = 1, most: float = np.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, not {value!r:.80}")
    if not least <= value <= most:
        limit = f"at least {least}" if value < least else f"at most {most:,}"
        raise ValueError(f"{name} must be {limit}, not {value}")
