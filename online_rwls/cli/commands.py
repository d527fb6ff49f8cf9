"""The commands and their flags. Each imports its work on use, so that --help answers at once."""

from typing import Any

import click

from online_rwls import __version__
from online_rwls.cli.align_command import align
from online_rwls.cli.flags import values
from online_rwls.cli.flags.options import (
    Command,
    alarms_option,
    column_options,
    follow_option,
    input_options,
    model_options,
    names,
    option,
    raw_option,
    record_options,
    row_options,
    section,
    switch,
    time_option,
)
from online_rwls.cli.flags.wording import in_flags
from online_rwls.cli.process import arguments, standard_streams

_ORDER_OF_WORK = ("align", "run", "fit", "apply", "show")
_SPARING = {"fit": "; `fit` holds every row, while `online-rwls run` holds none"}


class _Group(click.Group):
    """Turns what a user can get wrong into one line, without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(dict.fromkeys((*_ORDER_OF_WORK, *self.commands)))

    def main(self, args: Any = None, *more: Any, **options: Any) -> Any:
        return super().main(arguments() if args is None else args, *more, **options)

    def invoke(self, ctx: click.Context) -> Any:
        from online_rwls.cli.console import escaped

        try:
            with standard_streams():
                super().invoke(ctx)
            return
        except OSError as error:
            message = ": ".join(map(str, filter(None, (error.filename, error.strerror or error))))
        except (ValueError, ImportError) as error:
            message = str(error)
        except MemoryError:
            message = "there is not enough memory" + _SPARING.get(ctx.invoked_subcommand or "", "")
        raise click.ClickException(escaped(in_flags(message)))


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="online-rwls")
def main() -> None:
    """Streaming regression for sensors whose noise is neither constant nor known.

    A calibration takes three steps: line up the files, learn from them, and use what was learned.

    \b
      online-rwls align sensor.csv reference.csv --time time --every 1h --output both.csv
      online-rwls run both.csv --target reference --features raw --time time --state model.rwls
      online-rwls apply model.rwls sensor.csv --output calibrated.csv
    """


main.add_command(align)


@main.command(cls=Command)
@click.argument("file", metavar="FILE|-")
@section(
    "Columns",
    *column_options,
    time_option,
    option("--key", "COL", "Keep a model of its own for each label in this column."),
    option("--max-keys", "N", "Raise or lower the limit on keys.", int, type=click.IntRange(min=1)),
)
@section(
    "Rows",
    *row_options,
    switch("--skip-seen", "Leave out rows whose time is no later than one already learned."),
    follow_option,
)
@section("The model", *model_options)
@section(
    "Drift",
    switch("--adaptive", "Follow drift of the offset and gains, at rates that are learned."),
    switch("--flexible", "As --adaptive, and learn curves, interactions and lags too."),
    switch("--no-lags", "With --flexible: the rows are independent samples."),
    option(
        "--half-life",
        "ROWS|DURATION",
        "Forget the past: 500 (rows), or 6h with --time.",
        values.rows_or_duration,
    ),
    option(
        "--window",
        "ROWS|DURATION",
        "Fit exactly the last 500 (rows), or 30min with --time. The noise is taken as constant.",
        values.whole_rows_or_duration,
    ),
)
@section(
    "Judging the predictions",
    option(
        "--ahead",
        "ROWS|DURATION",
        "Backtest: predict each row from readings at least this old: 24 (rows), or 7d with --time.",
        values.delay,
    ),
    option("--level", "P", "Probability of the prediction interval. Default: 0.9.", values.level),
    alarms_option,
)
@input_options
@section(
    "Writing",
    option("--state", "PATH", "Save the model here as it learns, and resume from it."),
    *record_options,
)
def run(
    file: str, follow: bool, state: str | None, output: str | None, plot: str | None, **flags: Any
) -> None:
    """Predict each row, then learn from it.

    Reads a table, a workbook, Parquet, JSON or lines of name:value pairs, from FILE or from
    standard input (-). Writes prediction, lower, upper and z for each row, and a summary on
    standard error. The noise law is learned unless --variance gives it.

    \b
      online-rwls run readings.csv --target reference --features raw temperature
    """
    from online_rwls.cli.flags.settings import Settings
    from online_rwls.cli.verbs.run import run_stream

    run_stream(file, Settings(**flags), bool(follow), state, output, plot)


@main.command(cls=Command)
@click.argument("state")
@click.argument("file", metavar="FILE|-")
@section(
    "Columns",
    option("--target", "COL", "The readings to compare with, if the state does not name them."),
    option("--features", "COL...", "Other columns for the model's inputs, in their order.", names),
    raw_option,
    option("--weight", "COL", "The precision weights of the readings."),
    option("--sensor", "COL", "The column that says which sensor's noise to expect."),
    time_option,
    option("--key", "COL", "The column that says which model of a fleet to use."),
)
@section("Rows", *row_options, follow_option)
@section(
    "Intervals and alarms",
    option(
        "--ahead",
        "ROWS|DURATION",
        "Take every forecast to be this old: 24 (rows), 7d, or inf for the long run.",
        values.age,
    ),
    option("--level", "P", "Probability of the prediction interval.", values.level),
    alarms_option,
)
@input_options
@section("Writing", *record_options)
def apply(
    state: str, file: str, follow: bool, output: str | None, plot: str | None, **flags: Any
) -> None:
    """Predict with a saved model, and learn nothing.

    Flags that are left out are taken from STATE, which is only read. FILE needs no target column;
    where it has one, z and the summary show how far the readings have moved from the model.

    \b
      online-rwls apply model.rwls later.csv --keep time
    """
    from online_rwls.cli.flags.settings import Settings
    from online_rwls.cli.verbs.apply import apply_state

    apply_state(state, file, Settings(**flags), bool(follow), output, plot)


@main.command(cls=Command)
@click.argument("file", metavar="FILE|-")
@section("Columns", *column_options, time_option)
@section("Rows", *row_options)
@section(
    "The model",
    *model_options,
    option("--method", "NAME", "els (default), irls, tsls, wls or one_step."),
    option("--level", "P", "Probability of the confidence intervals. Default: 0.95.", values.level),
)
@section(
    "From a reading back to an input",
    option("--inverse", "COL", "Find this input for the rows that lack it, or for --readings."),
    option("--readings", "Y...", "Values of the target to find the input of.", values.numbers),
    option("--given", "NAME=VALUE...", "New readings' other inputs, and weight.", values.start),
    option(
        "--between", "LOW:HIGH", "Limits on the input, for a curve that turns.", values.interval
    ),
    option("--detection-limits", "COL", "How little of this input can be told from none."),
)
@input_options
@section(
    "Writing",
    option("--plot", "PATH", "Draw the fit: .png, .svg or .pdf."),
    click.option("--json", "as_json", is_flag=True, help="Print JSON."),
)
def fit(file: str, method: str | None, plot: str | None, as_json: bool, **flags: Any) -> None:
    """Fit all rows at once, and print the result.

    The noise is taken as constant unless --variance or --sensor says otherwise.

    \b
      online-rwls fit decay.csv --target y --formula 'a*exp(-b*t) + c' --variance power
      online-rwls fit standards.csv --target signal --inverse dose --readings 0.4 1.3
    """
    from online_rwls.cli.flags.settings import Settings
    from online_rwls.cli.verbs.fit import fit_file
    from online_rwls.cli.verbs.unknowns import Unknowns

    asked = ("inverse", "readings", "given", "between", "detection_limits")
    unknowns = Unknowns(weight=flags["weight"], **{name: flags.pop(name) for name in asked})
    fit_file(file, Settings(**flags), method or "els", unknowns, plot, as_json)


@main.command()
@click.argument("state")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def show(state: str, as_json: bool) -> None:
    """Print a saved model."""
    from online_rwls.cli.verbs.show import show_state

    show_state(state, as_json)


@main.command("compile")
@click.option("--check", is_flag=True, help="Compile nothing; exit with 1 if anything is missing.")
def compile_(check: bool) -> None:
    """Compile everything now, not on first use.

    Fills the cache, which NUMBA_CACHE_DIR can place, for every processor of this one's family. An
    installed wheel needs this only with another Python, numba or system than it was built with.
    """
    from online_rwls.cli.verbs.compiling import compile_kernels

    compile_kernels(check)


@main.command()
def demo() -> None:
    """Co-locate, deploy and check a simulated sensor."""
    from online_rwls.cli.verbs.demo import show_demo

    show_demo()
