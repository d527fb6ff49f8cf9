"""How to read a file, as the user types it. This loads nothing heavy, so that --help is quick."""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from online_rwls.model.time_units import TICKS_PER_SECOND

_SECONDS = {"w": 604800, "d": 86400, "h": 3600, "min": 60, "s": 1, "ms": 0.001}
_UNITS = {
    "m": "min",
    "sec": "s",
    "second": "s",
    "minute": "min",
    "hour": "h",
    "day": "d",
    "week": "w",
}
_TIME_FORMATS = ("dmy", "mdy", "ymd", *TICKS_PER_SECOND)
_DURATION = re.compile(r"\s*([+-]?[\d.]+(?:[eE][+-]?\d+)?)\s*([a-z]+)\s*")
_LONGEST_SECONDS = 1e12


class Limit(NamedTuple):
    """A number of rows, or a percentage of them."""

    most: float
    in_percent: bool

    def is_exceeded(self, count: int, total: int) -> bool:
        return 100 * count > self.most * total if self.in_percent else count > self.most

    def __str__(self) -> str:
        return f"{self.most:.12g}{'%' * self.in_percent}"


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def limit(text: str) -> Limit:
    if not re.fullmatch(r"\d{1,15}|\d{1,3}(\.\d+)? ?%", text):
        raise ValueError(f"{text!r} is neither a number of rows nor a percentage such as 2.5%")
    return Limit(float(text.removesuffix("%")), text.endswith("%"))


def duration(text: str) -> timedelta:
    """A length of time, which may be negative."""
    if match := _DURATION.fullmatch(text):
        singular = match[2].removesuffix("s")
        unit = match[2] if match[2] in _SECONDS else _UNITS.get(singular, singular)
        with suppress(KeyError, ValueError):
            if abs(seconds := float(match[1]) * _SECONDS[unit]) < _LONGEST_SECONDS:
                return timedelta(seconds=seconds)
    raise ValueError(f"{text!r} is not a duration such as 100ms, 30s, 10min, 1h, 1d or 1w")


def period(text: str) -> timedelta:
    if (length := duration(text)) <= timedelta(0):
        raise ValueError(f"{text!r} is not a duration above zero")
    return length


def spelled_duration(length: timedelta) -> str:
    seconds = length.total_seconds()
    unit = next((unit for unit, size in _SECONDS.items() if seconds % size == 0), "s")
    return f"{seconds / _SECONDS[unit]:.12g}{unit}"


def decimal(text: str) -> str:
    marks = {"point": ".", ".": ".", "comma": ",", ",": ","}
    if text.lower() not in marks:
        raise ValueError(f"{text!r} is neither point nor comma")
    return marks[text.lower()]


def encoding(text: str) -> str:
    try:
        b"\n\n\n\n".decode(text, "ignore")  # also refuses codecs that are not for text
    except LookupError:
        raise ValueError(f"{text!r} is not an encoding, such as cp1251 or gbk") from None
    return codecs.lookup(text).name


def time_format(text: str) -> str:
    if text.lower() in _TIME_FORMATS:
        return text.lower()
    try:
        datetime.strptime("", text)
    except re.error:
        pass
    except ValueError as error:
        if "%" in text and "does not match" in str(error):
            return text
    raise ValueError(
        f"{text!r} is not one of {', '.join(_TIME_FORMATS)}, or a pattern such as '%d.%m.%Y %H:%M'"
    )


def time_zone(text: str) -> str:
    from online_rwls.feeds.text.zones import zone_named

    if zone_named(text) is None:
        raise ValueError(
            f"{text!r} is ambiguous or unknown; name a place such as Europe/Berlin, "
            "an offset such as +01:00, or UTC"
        )
    return text


def count(text: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,14}", text):
        raise ValueError(f"{text!r} is not a whole number above zero")
    return int(text)


# How a file spells things, where it leaves that open; and all that `align` takes file by file.
SPELLINGS: dict[str, Callable[[str], Any]] = {
    "decimal": decimal,
    "encoding": encoding,
    "sheet": str,
    "time_format": time_format,
    "time_zone": time_zone,
}
BY_FILE = SPELLINGS | {"shift": duration, "min_count": count}
