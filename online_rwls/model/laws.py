"""Variance laws: how the noise of a reading depends on its mean."""

import math
from dataclasses import dataclass

from online_rwls.model.arguments import is_number


def _checked(name: str, value: object, least: float) -> float | None:
    if value is None:
        return None
    if not is_number(value):
        raise TypeError(f"{name} must be a number, or None to learn it, not {value!r}")
    if not math.isfinite(value) or float(value) < least:
        allowed = "finite" if least == -math.inf else f"finite and at least {least:g}"
        raise ValueError(f"{name} must be {allowed}, not {value!r}")
    return float(value)


@dataclass(frozen=True)
class Constant:
    """The same noise at every level of the signal."""


@dataclass(frozen=True)
class Power:
    """Variance ∝ |mean|^exponent.

    Parameters
    ----------
    exponent
        1 for counts, 2 for a percentage of reading. None learns it.
    """

    exponent: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "exponent", _checked("exponent", self.exponent, -math.inf))


@dataclass(frozen=True)
class Combined:
    """Variance ∝ ratio² + mean²: a noise floor plus a percentage of reading.

    Parameters
    ----------
    ratio
        The reading at which the two parts are equal. None learns it.
    """

    ratio: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "ratio", _checked("ratio", self.ratio, 0.0))


Law = Constant | Power | Combined | str


def check_law(variance: object) -> None:
    """Refuse anything that is not None, a law or the text of a formula."""
    if variance is None or isinstance(variance, Law):
        return
    raise TypeError(
        "variance must be None, Constant(), Power(...), Combined(...) or a formula such as "
        f"'1 + k*mu**2', not {variance!r}"
    )
