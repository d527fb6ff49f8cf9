"""Times as people write them, read as seconds.

A time without a zone is taken as it stands, never as the machine's local time. The first value
settles what the column holds: the order of day and month, the unit of a number, zones or none.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from itertools import islice, takewhile
from typing import Any

import numpy as np

from online_rwls.feeds.request import Ambiguous, BadValue, Note, Request, shown
from online_rwls.feeds.text.numbers import as_text, is_missing, is_number, sentinels, value_of
from online_rwls.feeds.text.zones import readings_in, without_name, zone_named
from online_rwls.model.time_units import TICKS_PER_SECOND, unix_unit

NAIVE, ZONED, NUMBER = "a time without a zone", "a time with a zone", "a number"
SEPARATOR = "\x1f"  # between the parts of a time that come from several columns
ORDERS = ("dmy", "mdy", "ymd")

_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_DAYS_TO_EPOCH = 25569
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?")
_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?(?:(?:[T_]|,? +)(.+))?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T_ ]?(\d\d)(\d\d)(\d\d)?(Z?))?")
_CLOCK = re.compile(
    r"(\d\d?)[:.](\d\d)(?:[:.](\d\d)(?:[.,](\d+))?)? ?(?:([ap])\.?m\.?)? ?"
    r"(?:(z|utc|gmt)?([+-]\d\d(?::?\d\d)?)?)",
    re.IGNORECASE,
)
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+)?", re.ASCII)
_DAY_OF_YEAR = re.compile(r"doy|ddd|j.*|day.*|y.*day", re.IGNORECASE)
_HOUR = re.compile(r"(?:h|hh|hr|hour|stunde|heure|hora)s?(?: *[(\[].*)?|column\d+", re.IGNORECASE)
_MONTH = re.compile(r"jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec", re.IGNORECASE)
_LONGEST_WORDY_TIME = 80
_VOTES = 5
_ROWS_IN_SIGHT = 200_000


class Times:
    """Reads the time of one input, which may be spread over several columns."""

    def __init__(self, request: Request, habits: dict[str, str], note: Note) -> None:
        self.habits = habits  # "order", "unit" and "kind", as they become known
        self._columns = request.time
        self._na = request.na
        self._sentinels = sentinels(request.na)
        self._note = note
        self._zone = zone_named(request.time_zone) if request.time_zone else None
        self._latest, self._times_repeat = _EPOCH, False
        form = request.time_format
        self._pattern = form if form and "%" in form else None
        if form in ORDERS:
            habits["order"] = form
        elif form in TICKS_PER_SECOND:
            habits["unit"] = form

    @property
    def holds_numbers(self) -> bool:
        return self.habits.get("kind") == NUMBER and "unit" in self.habits

    @property
    def has_plain_clock(self) -> bool:
        """Whether digits such as 18:05 in a cell are sure to be its hour and minute."""
        return not self._pattern or bool(re.search("%[HI].%M", self._pattern))

    def read(self, text: str, ahead: Callable[[], Iterable[str]]) -> tuple[float, str]:
        """Seconds, and the time for the output: in ISO 8601, or the number as it was given."""
        try:
            found = self._value(text, ahead)
            if isinstance(found, datetime):
                return _seconds(found), found.isoformat()
        except BadValue:
            raise
        except (ValueError, OverflowError):
            form = self._pattern or self.habits.get("order")
            hint = f" in the form {form} (--time-format sets it)" if form else ""
            if _CLOCK.fullmatch(text.strip()):
                hint = "; name the date's column too, as in --time Date Time"
            raise BadValue(f"{self._about(text)} is not a date and time{hint}") from None
        if math.isnan(found) or found in self._sentinels:
            return math.nan, ""
        given = text if _PLAIN_NUMBER.fullmatch(text) else as_text(found)
        return self.seconds_of(found), given

    def seconds_of(self, numbers: Any) -> Any:
        """A number in this column's unit, or an array of them, as seconds."""
        unit = self.habits["unit"]
        if self._sentinels:
            numbers = np.where(np.isin(numbers, self._sentinels), np.nan, numbers)[()]
        if unit != "days":
            return numbers / TICKS_PER_SECOND[unit]
        # To the millisecond, lest a spreadsheet's 08:00, 45730.3333333333, fall before 08:00.
        with np.errstate(over="ignore"):
            return np.round((numbers - _SPREADSHEET_DAYS_TO_EPOCH) / TICKS_PER_SECOND[unit], 3)

    def day_of(self, text: str, of_day: int) -> tuple[int, str] | None:
        """The midnight before a time, in seconds and in ISO 8601.

        None unless the time is `of_day` seconds past it, and the zone's offset holds all day.
        """
        habits = dict(self.habits)
        try:
            moment = self._value(text, list)
        except (ValueError, OverflowError):
            return None
        finally:  # this was only a look
            self.habits.clear()
            self.habits.update(habits)
        if not isinstance(moment, datetime):
            return None
        midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
        steady = midnight.utcoffset() == midnight.replace(hour=23, minute=59, fold=1).utcoffset()
        if not steady or (moment - midnight).seconds != of_day:
            return None
        return int(_seconds(midnight)), midnight.isoformat()

    def _value(self, text: str, ahead: Callable[[], Iterable[str]]) -> datetime | float:
        if not self._pattern and _ISO.fullmatch(text) and text not in self._na:
            try:
                moment = datetime.fromisoformat(text)
            except ValueError:  # such as 24:00, which _moment knows
                pass
            else:
                return self._placed(moment, None, text)
        parts = text.split(SEPARATOR)
        if any(is_missing(part, self._na) for part in parts):
            return math.nan
        text = self._whole(text)
        if self._pattern and "%Z" not in self._pattern:
            return self._placed(datetime.strptime(text, self._pattern), None, text)
        local, zone = without_name(text)
        if self._pattern:  # strptime would drop the zone, or refuse it
            moment = datetime.strptime(local, self._pattern.replace("%Z", "").strip())
            return self._placed(moment, zone, text)
        if len(parts) > 1 or self._is_compact_date(text) or not is_number(text):
            return self._placed(self._moment(local, ahead), zone, text)
        return self._number(value_of(text), text)

    def _whole(self, text: str) -> str:
        """One text, in a usual spelling, for a time whose parts come from several columns."""
        parts = [" ".join(part.split()) for part in text.replace("\ufeff", "").split(SEPARATOR)]
        if self._pattern or len(parts) != len(self._columns) or len(parts) == 1:
            return " ".join(parts)
        return _from_parts(parts, self._columns)

    def _placed(self, moment: datetime, zone_name: str | None, text: str) -> datetime:
        """A time in the zone that it names, or else in that of --time-zone."""
        if moment.tzinfo is None and (zone_name or self._zone):
            moment = self._in_zone(moment, zone_name, text)
        self._keep_to(NAIVE if moment.tzinfo is None else ZONED, text)
        return moment

    def _in_zone(self, moment: datetime, name: str | None, text: str) -> datetime:
        if name and self._zone:
            for reading in readings_in(moment, self._zone):
                if reading.tzname() == name:
                    return reading
        zone = zone_named(name) if name else self._zone
        if zone is None and isinstance(self._zone, timezone):  # an offset, given for this name
            zone = self._zone
        if zone is None:
            raise (BadValue if "kind" in self.habits else Ambiguous)(
                f"{self._about(text)}: the zone {name} is ambiguous or unknown; pass --time-zone "
                "with the place, as in --time-zone America/Chicago or Asia/Kolkata"
            )
        early, late = readings_in(moment, zone)
        if early is late:
            if _seconds(early) > float(self.habits.get("doubled", "inf")):
                del self.habits["doubled"]
            self._times_repeat = self._times_repeat or moment == self._latest
            self._latest = moment
            return early
        # The hour that comes twice is in its second turn once its times have stepped back.
        last = float(self.habits.get("doubled", "-inf"))
        again = _seconds(early) < last or (_seconds(early) == last and not self._times_repeat)
        reading = late if again and last <= _seconds(late) else early
        self.habits["doubled"] = repr(_seconds(reading))
        return reading

    def _keep_to(self, kind: str, text: str) -> None:
        if (first := self.habits.setdefault("kind", kind)) != kind:
            raise BadValue(f"{self._about(text)} is {kind}, but the column began with {first}")

    def _is_compact_date(self, text: str) -> bool:
        if "unit" not in self.habits and _COMPACT.fullmatch(text):
            with suppress(ValueError):
                return bool(_compact(text))
        return False

    def _number(self, number: float, text: str) -> float:
        if number in self._sentinels:
            return math.nan
        if not math.isfinite(number):
            raise ValueError
        self._keep_to(NUMBER, text)
        if "unit" not in self.habits:
            if 30_000 < number < 60_000:  # the years 1982 to 2064
                raise Ambiguous(
                    f"{self._about(text)} is ambiguous: pass --time-format days for a "
                    "spreadsheet's date or --time-format s for seconds"
                )
            self.habits["unit"] = unit = unix_unit(number)
            if not 1e9 <= number < 1e11:
                self._note(
                    f"{self._about(text)} was read as a time in {unit}; if that is wrong, "
                    "pass --time-format s, ms, us, ns or days"
                )
        return number

    def _moment(self, text: str, ahead: Callable[[], Iterable[str]]) -> datetime:
        if _COMPACT.fullmatch(text):
            return _compact(text)
        if not (date := _DATE.fullmatch(text)):
            return _with_month_name(text)
        if len(date[1]) == 4:
            return _in_order(date, "ymd")
        if "order" not in self.habits:
            self.habits["order"] = self._settle(date, ahead)
        return _in_order(date, self.habits["order"])

    def _settle(self, date: re.Match[str], ahead: Callable[[], Iterable[str]]) -> str:
        orders = _possible_orders(date)
        if not orders:
            raise ValueError
        if len(orders) > 1 and "looked" not in self.habits:
            self.habits["looked"] = "yes"
            allowed = (some & set(orders) for some in self._orders_of(ahead()))
            telling = (some for some in allowed if 0 < len(some) < len(orders))
            votes = Counter(order for some in islice(telling, _VOTES) for order in some)
            orders = [order for order in orders if votes[order] == max(votes.values(), default=0)]
        if len(orders) > 1 and date[2] == "." and "dmy" in orders:
            self._note(f"{self._about(date[0])} was read day first; --time-format says otherwise")
            return "dmy"
        if len(orders) > 1:
            flags = (f"--time-format {one} for {_in_order(date, one):%d %B %Y}" for one in orders)
            raise Ambiguous(
                f"{self._about(date[0])} is ambiguous (day or month first?): "
                f"pass {' or '.join(flags)}"
            )
        if len(date[4]) == 2 and orders == ["dmy"]:
            self._note(f"{self._about(date[0])} was read year last; --time-format says otherwise")
        return orders[0]

    def _orders_of(self, cells: Iterable[str]) -> Iterator[set[str]]:
        """The orders that each cell allows. A logger writes the same date many times over."""
        start, orders = "", set[str]()
        for cell in islice(cells, _ROWS_IN_SIGHT):
            if not (start and cell.startswith(start)):
                date = _DATE.fullmatch(self._whole(cell))
                start = cell[: len("13/03/2025 ")]
                orders = set(_possible_orders(date) if date else ())
            yield orders

    def _about(self, text: str) -> str:
        return f"{shown(text.replace(SEPARATOR, ' '))} in column {' '.join(self._columns)!r}"


def _seconds(moment: datetime) -> float:
    return (moment - (_EPOCH if moment.tzinfo is None else _UTC_EPOCH)).total_seconds()


def _from_parts(parts: list[str], columns: Sequence[str]) -> str:
    """Put together a date and a clock, either of which may be a number a column."""
    date, clock = parts[0], parts[1:]
    initials = "".join(name.strip("#_ ")[:1].lower() for name in columns[:3])
    if re.fullmatch(r"\d{4} \d{1,3}", f"{date} {parts[1]}") and _DAY_OF_YEAR.fullmatch(columns[1]):
        date, clock = f"{datetime.strptime(f'{date} {parts[1]}', '%Y %j'):%Y-%m-%d}", parts[2:]
    elif len(parts) >= 3 and date.isdigit() and len(date) <= 4:
        date, clock = "-".join(parts[:3]), parts[3:]
        if sorted(initials) == ["d", "m", "y"] and all(map(str.isdigit, parts[:3])):
            year, month, day = (parts[initials.index(letter)] for letter in "ymd")
            date = f"{_full_year(year)}-{month}-{day}"
    elif compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", date):
        date = "-".join(compact.groups())
    elif not re.search(r"[^\d.]", date):
        return " ".join(parts)
    n_numbers = len(list(takewhile(re.compile(r"\d+|\d\d?[.,]\d+").fullmatch, clock)))
    if clock and clock[0].isdigit() and n_numbers <= 3:
        numbers, rest = clock[:n_numbers], clock[n_numbers:]
        name = columns[len(parts) - len(clock)]
        if len(numbers[0]) > 2 or (not _HOUR.fullmatch(name) and n_numbers == 1):  # as in 930
            digits = numbers[0].zfill(6 if len(numbers[0]) > 4 or "ss" in name.lower() else 4)
            numbers[:1] = re.findall("..", digits)
        numbers += ["0"] * (2 - len(numbers))
        clock = [":".join(re.sub(r"^\d\b", r"0\g<0>", one) for one in numbers), *rest]
    return " ".join([date, *clock])


def _full_year(digits: str) -> int:
    if len(digits) > 2:
        return int(digits)
    return int(digits) + (2000 if int(digits) < 69 else 1900)  # as POSIX has it


def _possible_orders(date: re.Match[str]) -> list[str]:
    orders = []
    # With a two-digit year, only dashes are commonly written year first.
    for order in ORDERS if date[2] == "-" and len(date[1]) == 2 else ORDERS[:2]:
        with suppress(ValueError):
            _day(date, order)
            orders.append(order)
    return orders


def _day(date: re.Match[str], order: str) -> datetime:
    parts = dict(zip(order, date.group(1, 3, 4), strict=True))
    if len(parts["y"]) not in (2, 4):
        raise ValueError
    return datetime(_full_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _in_order(date: re.Match[str], order: str) -> datetime:
    day = _day(date, order)
    if not date[5]:
        return day
    if not (clock := _CLOCK.fullmatch(date[5])):
        raise ValueError
    hour, minute, second = (int(part or 0) for part in clock.group(1, 2, 3))
    if clock[5]:
        if hour > 12:
            raise ValueError
        hour = hour % 12 + (12 if clock[5].lower() == "p" else 0)
    elif (hour, minute, second) == (24, 0, 0):  # loggers' name for the end of a day
        day, hour = day + timedelta(days=1), 0
    zone = clock[7] or ("Z" if clock[6] else "")
    return datetime.fromisoformat(
        f"{day.date()}T{hour:02}:{minute:02}:{second:02}.{clock[4] or 0}{zone}"
    )


def _compact(text: str) -> datetime:
    match = _COMPACT.fullmatch(text)
    assert match
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    return datetime(year, month, day, hour, minute, second, tzinfo=UTC if match[7] else None)


def _with_month_name(text: str) -> datetime:
    """Left to dateutil, but held to a whole date and to zones that mean the same everywhere."""
    from dateutil import parser

    if len(text) > _LONGEST_WORDY_TIME or not _MONTH.search(text):
        raise ValueError
    text = re.sub(r"(?:GMT|UTC)(?=[+-]\d)", "", text)  # dateutil would reverse the sign

    def zone(name: str | None, offset: int | None) -> int | None:
        if name and offset is None:
            raise ValueError
        return offset

    first, second = (
        parser.parse(text, default=default, tzinfos=zone, dayfirst=True)
        for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
    )
    if first != second:  # some part came from the default
        raise ValueError
    return first
