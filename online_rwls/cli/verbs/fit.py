"""`online-rwls fit`: read every row, then fit them at once."""

from collections.abc import Container
from dataclasses import replace
from keyword import iskeyword
from typing import Any

import click
import numpy as np

import online_rwls as rw
from online_rwls.cli.console import Console, escaped
from online_rwls.cli.flags.paths import check_paths, save_plot
from online_rwls.cli.flags.settings import Settings
from online_rwls.cli.flags.wording import in_flags
from online_rwls.cli.flow import batches
from online_rwls.cli.flow.misalignment import Misalignment
from online_rwls.cli.flow.streaming import incoming
from online_rwls.cli.verbs import describe
from online_rwls.cli.verbs.unknowns import Unknowns
from online_rwls.feeds.derived import Derived, explaining_formulas
from online_rwls.feeds.feed import Feed
from online_rwls.feeds.inspection import Inspector
from online_rwls.feeds.origins.source import Source, opened
from online_rwls.feeds.request import FeedError
from online_rwls.feeds.selection import in_words
from online_rwls.model.before_after import BeforeAfter
from online_rwls.model.text import table

_USUAL_LEVEL = 0.95


def fit_file(
    file: str, settings: Settings, method: Any, unknowns: Unknowns, plot: str | None, as_json: bool
) -> None:
    settings.check()
    unknowns.check()
    check_paths([file], plot=plot)
    console = Console()
    inspector = Inspector(console)
    with console.explaining():
        with opened(file) as source:
            formula, data, columns, lines, raw = _read(source, settings, console, inspector)
        result = rw.fit(
            formula,
            data,
            **columns,
            start=settings.start,
            method=method,
            variance=settings.variance,
            bounds=settings.bounds,
            robust=bool(settings.robust),
        )
        resampled = None
        if settings.bootstrap and result.converged:
            resampled = result.bootstrap(settings.bootstrap, seed=settings.seed or 0)
        level, found = settings.level or _USUAL_LEVEL, []
        if unknowns.inverse is not None and result.converged:
            found = unknowns.solve(result, data, columns, lines, level)
        limits = {}
        if unknowns.detection_limits is not None and result.converged:
            limits = unknowns.limits(result, data, level)
        compared = BeforeAfter()
        if raw is not None:
            compared.add(columns["y"], raw, columns["y"] - result.residuals)
        if as_json:
            tree = _as_tree(result, resampled, level, inspector)
            tree |= {"detection_limits": limits} if limits else {}
            tree |= {} if raw is None else {"before_after": compared.figures()}
            print(describe.as_json(tree | ({"inverse": found} if unknowns.inverse else {})))
        else:
            words = _in_words(result, resampled, level, inspector)
            words += [] if raw is None else ["", *compared.lines("after: fitted to these rows")]
            words += unknowns.limits_in_words(limits)
            print(escaped("\n".join(words + unknowns.in_words(found, level))))
        if plot:
            save_plot(rw.plot.fit(result, name=str(settings.target), raw=raw), plot)
    if not result.converged:
        raise click.ClickException("the fit did not converge; try --start with other values")
    inspector.enforce(settings.max_bad)


def _read(
    source: Source, settings: Settings, console: Console, inspector: Inspector
) -> tuple[str, dict, dict, np.ndarray, np.ndarray | None]:
    """The arguments of `fit`: its formula, its inputs and its other columns. Then each row's place
    in the file, and its raw estimate."""
    with explaining_formulas(settings.items):
        feed = Feed(source, settings.request(), console.note)
    derived, misalignment = Derived(settings.items, feed), Misalignment(console.note)
    settings = settings.with_inputs(feed.numbers, derived, console.note)
    features = settings.features or []
    # A feature that is a formula goes into the model's own, so that --inverse sees through it.
    formulas = {name: way for name, way in derived.ways.items() if way.formula and name in features}
    names = [
        one for name in features for one in (formulas[name].names if name in formulas else [name])
    ]
    by_column = replace(settings, features=names)
    parts, inputs, lines, raws, n_complete = [], [], [], [], 0
    with incoming(feed, source, console) as coming:
        for batch in filter(None, coming):
            derived.fill(batch, console.note_once)
            good = batches.good_rows(batch, settings)
            inspector.see(batch, feed)
            misalignment.see(batch, settings, good)
            complete = batches.is_complete(batch, settings)
            n_complete += complete[good].sum()
            # A row in which a formula is not finite counts as one without a reading.
            undefined = batches.is_complete(batch, by_column) & ~complete
            batch.numbers[str(settings.target)][undefined] = np.nan
            parts.append(batches.arguments(batch, by_column, good))
            inputs.append(parts[-1].pop("X"))
            lines.append(np.asarray(batch.lines)[good])
            if (raw := batches.raw_of(batch, settings)) is not None:
                raws.append(raw[good])
    inspector.conclude(settings.max_bad)
    if not n_complete:
        cause = inspector.why_no_row_is_complete(settings.needed, settings.weight)
        raise FeedError(f"there is nothing to fit: {cause}")
    misalignment.conclude(settings)
    formula = settings.formula or _linear_formula(features, formulas, not settings.no_intercept)
    raw = np.concatenate(raws) if raws else None
    return formula, _joined(inputs), _joined(parts), np.concatenate(lines), raw


def _joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _linear_formula(features: list[str], formulas: Container[str], intercept: bool) -> str:
    """The coefficient of the feature x is named b_x."""
    prefix = "b_"
    while any(prefix + name in features for name in features):
        prefix += "_"
    terms = [
        f"`{prefix}{name.replace('`', '')}`*({name})"
        if name in formulas
        else f"{_quoted(prefix + name)}*{_quoted(name)}"
        for name in features
    ]
    if intercept and "intercept" in features:
        raise ValueError("a feature is named 'intercept'; leave it out, or pass --no-intercept")
    if not terms and not intercept:
        raise ValueError("there is nothing to fit: no features, and no intercept")
    return " + ".join(["intercept"] * intercept + terms)


def _quoted(name: str) -> str:
    return name if name.isascii() and name.isidentifier() and not iskeyword(name) else f"`{name}`"


def _in_words(result: Any, resampled: Any, level: float, inspector: Inspector) -> list[str]:
    lines = [in_flags(result.summary())]
    if resampled or level != _USUAL_LEVEL:
        if resampled:
            found = describe.uncertainty(resampled, level)
            counts = f"{len(resampled.replicates):,} replicates, {resampled.n_failed:,} failed"
            lines += ["", f"Bootstrap: {counts}"]
        else:
            found = describe.as_summarised(result, level)
        header = ("parameter", "std. error", f"{100 * level:g}% lower", f"{100 * level:g}% upper")
        figures = [
            (name, error, *found["conf_int"][name]) for name, error in found["stderr"].items()
        ]
        lines += ["", *table(header, figures)]
    if inspector.bad_rows:
        lines.append(f"Bad rows left out: {inspector.bad_rows:,}")
    if inspector.left_out:
        lines.append(f"Left out of this input: {in_words(inspector.left_out)}")
    return lines


def _as_tree(result: Any, resampled: Any, level: float, inspector: Inspector) -> dict[str, Any]:
    outcome = ("method", "converged", "message", "n_rows", "n_skipped")
    tree = {
        **{name: getattr(result, name) for name in outcome},
        "bad_rows": inspector.bad_rows,
        "left_out": inspector.left_out,
        "level": level,
        "params": result.params,
        **describe.as_summarised(result, level),
        "pvalues": result._pvalues(result._errors_shown),
        "r_squared": result.r_squared,
        "rmse": result.rmse,
        **describe.noise(result),
    }
    if resampled:
        counts = {"n_replicates": len(resampled.replicates), "n_failed": resampled.n_failed}
        tree["bootstrap"] = counts | describe.uncertainty(resampled, level)
    return tree
