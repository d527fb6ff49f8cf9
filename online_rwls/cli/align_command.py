"""The flags of `online-rwls align`, several of which may hold for one file alone."""

import re
from collections.abc import Sequence
from itertools import chain
from typing import Any

import click

from online_rwls.cli.flags import values
from online_rwls.cli.flags.options import (
    SPELLING_HELP,
    Command,
    max_bad_option,
    na_option,
    option,
    row_options,
    section,
    switch,
)
from online_rwls.feeds.typed_values import BY_FILE, flag_of, period

_LIKE_A_FILE = re.compile(r"([^=]+\.[A-Za-z]\w{1,6})=")


class _Align(Command):
    """Starts the values of each --time with an empty one, as click would run them together."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        marked = (["--time=", arg] if arg.partition("=")[0] == "--time" else [arg] for arg in args)
        return super().parse_args(ctx, list(chain.from_iterable(marked)))


def _by_file_option(name: str, metavar: str, help: str) -> Any:
    return option(flag_of(name), f"[FILE=]{metavar}", help, list, multiple=True)


def _file_and_value(text: str, files: Sequence[str]) -> tuple[str, str]:
    """The file is "" for a value that holds for all."""
    file = next((file for file in files if text.startswith(f"{file}=")), "")
    return file, text.removeprefix(f"{file}=")


def _by_file(name: str, texts: list[str], files: Sequence[str]) -> dict[str, Any]:
    """The values of a flag such as `--decimal a.csv=comma`."""
    found = {}
    for file, text in (_file_and_value(text, files) for text in texts):
        try:
            found[file] = BY_FILE[name](text)
        except ValueError as error:
            hint = "; before = comes a file as it is named here" if "=" in text and not file else ""
            raise click.BadParameter(f"{error}{hint}", param_hint=repr(flag_of(name))) from None
    return found


def _times_by_file(texts: list[str], files: Sequence[str]) -> dict[str, list[str]]:
    """A name belongs to the file that was last named after the same --time."""
    found: dict[str, list[str]] = {}
    file = ""
    for text in texts:
        named, column = _file_and_value(text, files)
        if not named and (stranger := _LIKE_A_FILE.match(text)):
            named = stranger[1]
        file = named or (file if text else "")
        if column:
            found.setdefault(file, []).append(column)
    return found


@click.command(cls=_Align)
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@section(
    "Periods",
    option(
        "--time",
        "[FILE=]COL...",
        "The time columns. Each file uses those it has, unless it is given its own. Repeatable.",
        list,
        required=True,
    ),
    option("--every", "DURATION", "The length of a period: 30s, 10min, 1h.", period, required=True),
    _by_file_option("shift", "DURATION", "Add this to the times: -1h for hour-ending means."),
    _by_file_option("min_count", "N", "Give no mean of fewer than N values."),
)
@section(
    "Columns",
    option(
        "--pivot",
        "NAME_COL VALUE_COL",
        "Make a column of each name in a long export.",
        tuple,
        nargs=2,
    ),
    option("--columns", "COL...", "Average only these. Default: all columns of numbers.", list),
    option("--by", "COL...", "Keep the rows of each label apart, as the columns LABEL.NAME.", list),
    option("--angle", "COL...", "Average these as directions, in degrees.", list),
    switch("--prefix", "Name each column after its file, as FILE.NAME."),
    switch("--pool", "Average columns of the same name in several files as one."),
)
@section("Rows", *row_options)
@section(
    "Reading",
    na_option,
    *(_by_file_option(name, *about) for name, about in SPELLING_HELP.items()),
    max_bad_option,
)
@section(
    "Writing",
    option("--output", "PATH", "Write the table here, not to standard output.", values.output),
)
def align(output: str | None, **flags: Any) -> None:
    """Average several files over common periods.

    Writes CSV: time, the start of each period, and the mean of each column of numbers. Each file
    may have its own format and spelling, and its rows may be in any order.

    \b
      online-rwls align sensor.csv reference.xlsx --time time --every 10min > both.csv
    """
    from online_rwls.cli.verbs.align import align_files
    from online_rwls.feeds.aligning.alignment import Alignment
    from online_rwls.feeds.selection import condition

    files = flags["files"]
    by_file = {name: _by_file(name, flags.pop(name) or [], files) for name in BY_FILE}
    by_file["time"] = _times_by_file(flags.pop("time"), files)
    try:
        flags["where"] = list(map(condition, flags["where"] or ()))
        asked = Alignment(**{name: one for name, one in flags.items() if one}, by_file=by_file)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    align_files(asked, output)
