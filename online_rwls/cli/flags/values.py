"""The values of flags, from text and back."""

import math
import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any

from online_rwls.feeds.typed_values import period, spelled_duration
from online_rwls.variance import Combined, Constant, Power

_MOST_ROWS_AHEAD = 10**9
_LAWS: dict[str, Callable[..., Any]] = {"power": Power, "combined": Combined}


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a finite number")
    return value


def level(text: str) -> float:
    value = _number(text)
    if not 0 < value < 1:
        raise ValueError(f"{text} is not between 0 and 1; for a 95% interval pass 0.95")
    return value


def age(text: str) -> float | timedelta:
    """A forecast's age, which may be infinite."""
    if text.lower() in ("inf", "infinity"):
        return math.inf
    if text.strip()[-1:].isalpha():
        return rows_or_duration(text)
    if _number(text) < 1:
        raise ValueError(f"{text} is less than 1, the age of the next row")
    return float(text)


def whole_rows_or_duration(text: str) -> int | timedelta:
    if isinstance(length := rows_or_duration(text), timedelta):
        return length
    if not length.is_integer():
        raise ValueError(f"{text} is not a whole number of rows")
    return int(length)


def delay(text: str) -> int | timedelta:
    """A backtest's age."""
    if isinstance(length := whole_rows_or_duration(text), int) and length > _MOST_ROWS_AHEAD:
        raise ValueError(f"{text} is not a whole number of rows up to {_MOST_ROWS_AHEAD:,}")
    return length


def rows_or_duration(text: str) -> float | timedelta:
    """Such as "500" or "6h"."""
    with suppress(ValueError):
        return period(text)
    with suppress(ValueError):
        if (rows := _number(text)) > 0:
            return rows
    raise ValueError(
        f"{text!r} is neither a positive number of rows nor a duration such as "
        "90s, 15min, 6h, 7d or 2w"
    )


def variance(text: str) -> Any:
    """One of constant, power[:EXPONENT] and combined[:RATIO], or else a formula."""
    name, colon, argument = (part.strip() for part in text.lower().partition(":"))
    if name == "constant" and not colon:
        return Constant()
    if name in _LAWS:
        return _LAWS[name](_number(argument) if colon else None)
    if colon and "`" not in text:
        raise ValueError(f"{text!r} is not constant, power[:EXPONENT] or combined[:RATIO]")
    return text


def _assignments(texts: Sequence[str], example: str) -> dict[str, str]:
    assigned = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or "=" in name:
            raise ValueError(f"{text!r} is not of the form {example}, with spaces between several")
        if name in assigned:
            raise ValueError(f"{name!r} is given twice")
        assigned[name] = value
    return assigned


def start(texts: Sequence[str]) -> dict[str, float]:
    return {name: _number(value) for name, value in _assignments(texts, "k=0.5").items()}


def bounds(texts: Sequence[str]) -> dict[str, tuple[float | None, ...]]:
    return {
        name: interval(text, f"{name}=") for name, text in _assignments(texts, "k=0:10").items()
    }


def interval(text: str, prefix: str = "") -> tuple[float | None, ...]:
    if text.count(":") != 1:
        raise ValueError(f"{text!r} is not LOW:HIGH; either may be left out, as in {prefix}0:")
    return tuple(_number(end) if end.strip() else None for end in text.split(":"))


def output(text: str) -> str | None:
    """None for standard output."""
    return None if text == "-" else text


def numbers(texts: Sequence[str]) -> list[float]:
    return list(map(_number, texts))


def spelled(value: Any) -> str:
    """A value as it would be typed after its flag."""
    match value:
        case timedelta():
            return spelled_duration(value)
        case Constant():
            return "constant"
        case Power(argument) | Combined(argument):
            return type(value).__name__.lower() + ("" if argument is None else f":{argument:.12g}")
        case dict():
            return " ".join(f"{name}={spelled(item)}" for name, item in value.items())
        case tuple():
            return ":".join("" if end is None else spelled(end) for end in value)
        case list():
            return " ".join(map(spelled, value))
        case float():
            return f"{value:.12g}"
    return shlex.quote(str(value))
