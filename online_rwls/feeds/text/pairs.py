"""One line that names its own values: JSON, name:value pairs, or InfluxDB's line protocol."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from online_rwls.feeds.request import BadValue, shown
from online_rwls.feeds.text.codepage import WESTERN, repaired

MAX_DEPTH = 8  # of nested objects whose fields are looked at

_LONGEST_PAIRS = 20_000
# What a serial monitor or `mosquitto_sub` puts before a message: a time, a topic, or both.
_PREFIX = re.compile(
    r"(?:\[?(?P<time>\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ]\d\d?:\d\d[\d:.]*(?:Z|[+-]\d\d:?\d\d)?"
    r"|\d\d:\d\d:\d\d(?:\.\d+)?|\d{10}(?:\.\d+)?)\]?(?: ->|[,;:])?\s+)?"
    r"(?:(?P<topic>[^\s{#,;\"][^{\t,;\"]*?(?= \{)|[^\s:=,;(\[]*/[^\s=,;]*(?<!:)(?= [^:=])) )?"
)
_UNIT = r"(?: ?[(\[][^()\[\]:=]{1,20}[)\]])?"
_WORD = r"[^\W\d][\w./%°-]{0,60}"
# After a mere space a name is one word, so that "raw: 2 mV ref: 3" leaves the unit to the value.
_NAME = re.compile(
    rf'"[^"]*"(?! *[:=])'
    rf'|(?:^|[\t,;|&]|(?<=\S)  )[ >]*"?({_WORD}(?: \w[\w.-]{{0,60}}){{0,4}}{_UNIT})"? *:'
    rf'|(?:^|[\s,;|&])>?"?({_WORD}{_UNIT})"? *[:=]'
)
_SLIP = re.compile(r'("(?:[^"\\]|\\.)*"?)|,(?=\s*[}\]])|-?\b(?:nan|inf|ovf)\b')
_STRAY_WORD = re.compile(r"[\t,;|&] *[^\W\d].*")
_PROTOCOL = re.compile(r"(?:[^\s,=:\\]|\\.)+(?:,(?:[^\s\\]|\\.)+)? [^\s=]")


def parse_json(line: str) -> dict[str, Any]:
    """One object, with nested fields under dotted names such as "data.temp"."""
    text = repaired(line, WESTERN).strip(" \t,\ufeff\x1e\0")
    context: dict[str, str] = {}
    if text[:1] != "{" and " {" in text:
        context, text = _without_prefix(text)
    try:
        try:
            record = json.loads(text)
        except json.JSONDecodeError:
            record = json.loads(mended(text))
    except (ValueError, RecursionError) as error:
        reason = getattr(error, "msg", "too large or too deeply nested")
        raise BadValue(f"{shown(line)} is not JSON ({reason})") from None
    if not isinstance(record, dict):
        raise BadValue(f"{shown(line)} is not a JSON object")
    record = flattened(record) if text.count("{") > 1 else record
    return _with_context(record, context)


def mended(text: str) -> str:
    """JSON without the slips of code that prints it by hand: a last comma, a bare nan or inf."""
    return _SLIP.sub(lambda slip: slip[1] or ("" if slip[0] == "," else "null"), text)


def flattened(record: dict[str, Any]) -> dict[str, Any]:
    def walk(node: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
        for name, value in node.items():
            yield prefix + name, value
            if isinstance(value, dict) and depth < MAX_DEPTH:
                yield from walk(value, f"{prefix}{name}.", depth + 1)

    return dict(walk(record, "", 0))


def parse_pairs(line: str) -> dict[str, Any]:
    """The fields of a line such as "raw:24.5,ref:74" or "bench,probe=a raw=24.5 1740787200"."""
    text = repaired(line, WESTERN).strip(" \t\ufeff\0")
    if len(text) <= _LONGEST_PAIRS and not text.startswith("#"):
        if record := _point(text):
            return record
        context, text = _without_prefix(text)
        if record := _point(text) or _pairs(text):
            return _with_context(record, context)
        if "topic" in context and len(text.split()) <= 2:  # a topic for each quantity
            return context | {context["topic"]: text}
    raise BadValue(f"{shown(line)} holds no name:value or name=value pairs")


def _without_prefix(text: str) -> tuple[dict[str, str], str]:
    prefix = _PREFIX.match(text)
    assert prefix
    return {name: part for name, part in prefix.groupdict().items() if part}, text[prefix.end() :]


def _with_context(record: dict[str, Any], context: dict[str, str]) -> dict[str, Any]:
    """The message's own fields win over those of its prefix."""
    for name, value in context.items():
        if name not in map(str.lower, record):
            record[name] = value
    return record


def _point(text: str) -> dict[str, Any]:
    if "=" in text and "\0" not in text and _PROTOCOL.match(text):
        from line_protocol_parser import LineFormatError, parse_line

        with suppress(LineFormatError, ValueError):
            point = parse_line(text)
            record = dict(sorted(point["tags"].items())) | dict(sorted(point["fields"].items()))
            return {"measurement": point["measurement"], "time": point["time"]} | record
    return {}


def _pairs(text: str) -> dict[str, Any]:
    if not re.search('"[:=]|[:=] ?"', text):  # a spreadsheet quotes each pair whole
        text = text.replace('"', "")
    names = [match for match in _NAME.finditer(text) if match.lastindex]
    ends = [match.start() for match in names[1:]] + [len(text)]
    record = {}
    for match, end in zip(names, ends, strict=False):
        name = match[1] or match[2]
        if name in record:  # two messages ran together, as when a line end is lost
            raise BadValue(f"{name!r} stands twice in {shown(text)}")
        value = text[match.end() : end].strip(" \t,;|&")
        record[name] = value.strip('"') if '"' in value else _STRAY_WORD.sub("", value)
    return record
