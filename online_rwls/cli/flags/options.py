"""The flags that commands share, and flags that take several values."""

import os
import re
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import click

from online_rwls.cli.flags import values
from online_rwls.feeds.typed_values import SPELLINGS, flag_of, limit

_MAY_STAND_ALONE = ("--features", "--keep")
_NUMBER = re.compile(r"[-+]?\d[\d_.,eE]*")
_USUAL_VALUES = {"--alarms": "1000"}  # for a flag that no number follows
_NEGATIVE = re.compile(r"-\.?\d")  # a value, and no flag


class Several(click.Option):
    """A flag that takes every value up to the next flag: --features a b c."""

    def __init__(self, *args: Any, **settings: Any) -> None:
        settings["multiple"] = True
        super().__init__(*args, **settings)


class Command(click.Command):
    """Rewrites `--flag a b` as `--flag a --flag b`, which is what click understands."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = {name: option for option in self.params for name in option.opts if name[0] == "-"}
        groups: list[list[str]] = []  # an argument, or a flag with its values
        further: list[int] = []  # the groups whose value could be an argument instead
        flag = None  # the latest, if it takes several values
        n_arguments, tokens = 0, deque(args)
        while tokens:
            token = tokens.popleft()
            name, equals, _ = token.partition("=")
            if token.startswith("-") and token != "-" and not (flag and _NEGATIVE.match(token)):
                option = options.get(name)
                flag = name if isinstance(option, Several) else None
                groups.append([token])
                if name in _MAY_STAND_ALONE and not equals:
                    groups[-1].append("")
                elif token in _USUAL_VALUES and not (tokens and _NUMBER.fullmatch(tokens[0])):
                    groups[-1].append(_USUAL_VALUES[token])
                elif isinstance(option, click.Option) and not option.is_flag and not equals:
                    for _ in range(option.nargs):
                        if not tokens or tokens[0].partition("=")[0] in options:
                            needs = "an argument" if option.nargs == 1 else "two arguments"
                            raise click.UsageError(f"Option {name!r} requires {needs}.", ctx)
                        groups[-1].append(tokens.popleft())
            elif flag and token != "-":
                further.append(len(groups))
                groups.append([flag, token])
            else:
                flag, n_arguments = None, n_arguments + 1
                groups.append([token])
        # A missing argument is the last value that names a file, as in: --features a b data.csv
        counts = [one.nargs for one in self.params if isinstance(one, click.Argument)]
        files = [at for at in further if _is_file(groups[at][1])]
        n_lacking = len(files) if -1 in counts else sum(counts) - n_arguments
        for at in files[::-1][: max(n_lacking, 0)]:
            del groups[at][0]
        return super().parse_args(ctx, [token for group in groups for token in group])

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                sections.setdefault(getattr(param, "section", "Help"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _is_file(path: str) -> bool:
    return os.path.exists(path) and not os.path.isdir(path)


def option(
    flag: str, metavar: str, help: str, parse: Callable[[Any], Any] = str, **more: Any
) -> Any:
    """A flag whose value is None if it was not given. With a metavar such as COL..., several."""

    def parsed(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
        try:
            return None if value is None or value == () else parse(value)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    kind = Several if metavar.endswith("...") else click.Option
    return click.option(flag, metavar=metavar, help=help, cls=kind, callback=parsed, **more)


def switch(flag: str, help: str) -> Any:
    return click.option(flag, is_flag=True, default=None, help=help)


def names(given: Sequence[str]) -> list[str]:
    """The values of a flag that may stand alone."""
    return [name for name in given if name]


def section(title: str, *flags: Any) -> Any:
    """These flags, under one heading of --help."""

    def decorate(command: Any) -> Any:
        for flag in reversed(flags):
            command = flag(command)
            command.__click_params__[-1].section = title
        return command

    return decorate


raw_option = option(
    "--raw", "COL", "The sensor's own estimate, to compare before and after calibration."
)
column_options = (
    option("--target", "COL", "The column to predict."),
    option(
        "--features",
        "COL...",
        "Inputs of a linear model: columns, or formulas of them such as '`PM2.5`*RH'; may be "
        "none. Default: all other numbers.",
        names,
    ),
    raw_option,
    option("--weight", "COL", "Precision weights: inverse variances, up to a common scale."),
    option("--sensor", "COL", "Learn a noise level for each label in this column."),
)
model_options = (
    switch("--no-intercept", "Make the linear model pass through zero."),
    option("--formula", "TEXT", "A nonlinear mean, such as 'a*exp(-b*t) + c'."),
    option(
        "--start", "NAME=VALUE...", "The formula's parameters, with first guesses.", values.start
    ),
    option("--bounds", "NAME=LOW:HIGH...", "Limits on parameters, such as k=0:", values.bounds),
    option(
        "--variance",
        "LAW",
        "How noise depends on the mean: constant, power[:EXPONENT], combined[:RATIO] or a "
        "formula in mu.",
        values.variance,
    ),
    switch("--robust", "Resist outliers in the target."),
    option("--bootstrap", "N", "Take errors from N replicates.", int, type=click.IntRange(min=2)),
    option("--seed", "N", "Seed of the bootstrap. Default: 0.", int, type=click.IntRange(min=0)),
)

time_option = option("--time", "COL...", "The time column, or its parts: Date Time.", list)
row_options = (
    option(
        "--where",
        "'COL == VALUE'",
        "Use only the rows that pass this test; also != < <= > >=. Repeatable.",
        names,
        multiple=True,
    ),
    click.option("--from", "since", metavar="TIME", help="Leave out the rows before this time."),
    option("--until", "TIME", "Leave out the rows at this time and after it."),
)

na_option = option(
    "--na", "VALUE", "A value that means missing, such as -200. Repeatable.", list, multiple=True
)
max_bad_option = option(
    "--max-bad", "N|P%", "End with status 1 if more rows than this are bad.", limit
)

# The value and the help of each of typed_values.SPELLINGS.
SPELLING_HELP = {
    "decimal": ("point|comma", "The decimal mark, where 1,234 is ambiguous."),
    "encoding": ("NAME", "The code page of text that is not Unicode."),
    "sheet": ("NAME", "The sheet of a workbook. Default: the first with the columns."),
    "time_format": (
        "FORM",
        "dmy, mdy or ymd; the unit of numbers (s, ms, us, ns, days); or a strptime pattern.",
    ),
    "time_zone": ("ZONE", "The zone of times without one: Europe/Berlin, +01:00."),
}
input_options = section(
    "Reading",
    na_option,
    *(option(flag_of(name), *SPELLING_HELP[name], parse) for name, parse in SPELLINGS.items()),
    max_bad_option,
)

record_options = (
    option("--keep", "COL...", "Copy these columns to the output; alone, all of them.", names),
    option("--output", "PATH", "Write the records here, not to standard output.", values.output),
    option("--plot", "PATH", "Draw a report at the end: .png, .svg or .pdf."),
)
alarms_option = option(
    "--alarms",
    "[N]",
    "Say when the readings shift, grow noisy or stick; falsely once in N rows. Default: 1000.",
    int,
    type=click.IntRange(min=100),
)
follow_option = switch("--follow", "Wait for more rows at the end of the file.")
