"""A saved model that only forecasts, and the columns of a file that stand for its inputs."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import compress
from typing import Any

import click
import numpy as np

from online_rwls.cli.flags.saved_model import cores_of, inputs_of, of_model
from online_rwls.cli.flags.settings import DEFAULT_LEVEL, Settings, refuse
from online_rwls.cli.flow import batches
from online_rwls.cli.flow.alarms import Watchers
from online_rwls.cli.flow.checkpoint import Checkpoint
from online_rwls.cli.flow.forecast_ages import Ages
from online_rwls.feeds.derived import Derived, stand_ins
from online_rwls.feeds.feed import Feed
from online_rwls.feeds.output import RESULTS
from online_rwls.feeds.request import Request
from online_rwls.feeds.row_batch import Batch
from online_rwls.feeds.text.names import folded
from online_rwls.model.catalogue import layers
from online_rwls.stream.inputs.alarm_log import Event

# These say what one run was to do, and not what the columns or the model are.
_NOT_INHERITED = ("keep", "ahead", "skip_seen", "max_keys", "where")


class Frozen:
    """Takes its columns from the flags, else from the run that saved it, else from the model."""

    def __init__(self, checkpoint: Checkpoint, flags: Settings, path: str) -> None:
        model, record = checkpoint.model, checkpoint.settings
        self.model = model
        if not model.n_seen:
            raise ValueError(f"{path} has learned nothing, so it cannot predict")
        given = {name: value for name, value in vars(flags).items() if value is not None}
        saved = {
            name: value for name, value in (record or {}).items() if name not in _NOT_INHERITED
        }
        settings = Settings(**(of_model(model) | saved | given))
        inputs = inputs_of(model) if saved.get("features") is None else saved["features"]
        self._inputs = _paired(inputs, flags.features, path)
        self.level = settings.level or DEFAULT_LEVEL
        self.settings = replace(settings, features=list(self._inputs), level=self.level, ahead=None)
        self._named_by_flag = {flags.target, flags.weight, flags.sensor, flags.raw}
        if flags.time or flags.since or flags.until:
            self._named_by_flag |= {*(settings.time or ())}
        self._target_heading = None if flags.target else checkpoint.target_heading
        self._check(path)

        self._ages = Ages(model, checkpoint.timeline, flags.ahead)
        self._watchers = Watchers(model, settings.alarms or 0)
        cores = cores_of(model) if settings.sensor else ()
        self._keys = _by_text(_learned_keys(model) if settings.key else ())
        self._sensors = _by_text(label for core in cores for label in core.sensor_variances)

    def _check(self, path: str) -> None:
        settings, parts = self.settings, layers(self.model)
        core = list(parts.values())[-1]
        faults = {
            f"{path} holds a Fleet, so it needs --key COL.": "Fleet" in parts and not settings.key,
            f"{path} holds one model, so leave out --key.": "Fleet" not in parts and settings.key,
            f"{path} does not tell sensors apart, so leave out --sensor.": (
                settings.sensor and not hasattr(type(core), "sensor_variances")
            ),
            f"{path} has a formula for each sensor, so it needs --sensor COL.": (
                isinstance(settings.formula, dict) and not settings.sensor
            ),
        }
        refuse(faults | settings.column_faults([*self._inputs]))

    def request(self) -> Request:
        """All that a prediction can do without is spare, unless a flag has just named it."""
        settings = self.settings
        helpful = [settings.target, settings.weight, settings.raw, *(settings.time or ())]
        helpful += [] if isinstance(settings.formula, dict) else [settings.sensor]
        needed = {None, settings.key, *self._inputs, *self._named_by_flag}
        needed |= {test.column for test in settings.conditions()}
        return settings.reading(
            (settings.target, settings.weight, *settings.items),
            spare=tuple(str(name) for name in helpful if name not in needed),
            may_lack=(settings.target,) if settings.target else (),
            stand_ins=stand_ins(settings.items, unprefixed=True),
        )

    def has_target(self, feed: Feed, derived: Derived) -> bool:
        """Not if its column is the sensor's own, as `O3 (ppb)` may be where `O3` was learned."""
        target = self.settings.target
        if target not in feed.numbers or target in derived.names:
            return False
        heading, learned = feed.headings.get(target), self._target_heading
        return not (heading and learned) or folded(heading) in (folded(learned), folded(target))

    def refuse_strangers(self, batch: Batch) -> None:
        """A key without a model would be predicted as 0."""
        keys = batch.texts["key"].tolist() if self.settings.key else []
        if not self._keys.keys() >= set(keys):
            for row, key in enumerate(keys):
                if key not in self._keys:
                    batch.problems.setdefault(row, f"the state has no model for the key {key!r}")

    def answer(
        self, batch: Batch, settings: Settings, rows: np.ndarray
    ) -> tuple[np.ndarray, list[Event]]:
        """The columns of RESULTS for a batch, of which these rows are good, and its alarms."""
        events: list[Event] = []
        results = np.full((len(RESULTS), len(batch)), np.nan)
        if not len(rows):
            return results, events
        seconds = None if batch.seconds is None else batch.seconds[rows]
        keys = _relabelled(batch.texts["key"][rows], self._keys) if settings.key else None
        ages = self._ages.of(len(rows), seconds, keys)

        def forecast(part: np.ndarray) -> list[np.ndarray]:
            given = batches.arguments(batch, settings, part)
            inputs = {self._inputs[column]: values for column, values in given.pop("X").items()}
            y, times = given.pop("y"), {"t": given["t"]} if "t" in given else {}
            chosen = slice(None) if len(part) == len(rows) else np.searchsorted(rows, part)
            given |= {name: values[chosen] for name, values in ages.items()}
            for role, labels in (("key", self._keys), ("sensor", self._sensors)):
                if role in given:
                    given[role] = _relabelled(given[role], labels)
            if settings.alarms and settings.target is not None:
                roles = {role: given[role] for role in ("w", "key", "sensor") if role in given}
                found = self._watchers.events(inputs, y=y, **roles, **times)
                events.extend(event.among(part) for event in found)
            trace = self.model._forecast_many(inputs, self.level, goes_on=True, **given)
            with np.errstate(all="ignore"):
                z = (y - trace.prediction) / trace.std
            return [trace.prediction, trace.lower, trace.upper, z]

        batches.fill_in(forecast, batch, rows, results)
        return results, events


def _relabelled(texts: np.ndarray, labels: dict[str, Hashable]) -> np.ndarray:
    if all(isinstance(labels.get(text, text), str) for text in set(texts.tolist())):
        return texts
    return np.fromiter((labels.get(text, text) for text in texts), object, len(texts))


def _paired(inputs: list[Hashable], columns: list[str] | None, path: str) -> dict[str, Hashable]:
    """The model's name for each column. --features gives other columns for them, in order."""
    listed = " ".join(map(repr, inputs)) or "none"
    if columns is None:
        if not all(isinstance(name, str) for name in inputs):
            raise click.UsageError(
                f"{path} calls its inputs {listed}; pass --features with the column of each."
            )
        return {str(name): name for name in inputs}
    if len(set(columns)) != len(inputs) or len(columns) != len(inputs):
        raise click.UsageError(f"--features needs one column for each input of {path}: {listed}.")
    # A column with an input's own name is that input, wherever it stands in the list.
    by_name = {folded(str(name)): name for name in inputs}
    same = {one: one if one in inputs else by_name.get(folded(one)) for one in columns}
    same = {one: name for one, name in same.items() if one == name or name not in columns}
    others = iter([name for name in inputs if name not in same.values()])
    return {one: next(others) if same.get(one) is None else same[one] for one in columns}


def _learned_keys(fleet: Any) -> Iterable[Hashable]:
    table = fleet.table()
    return compress(table["key"], table["n_seen"] > 0)


def _by_text(labels: Iterable[Hashable]) -> dict[str, Hashable]:
    """A model from Python may have labels that are numbers, which a file can only spell."""
    return {str(label): label for label in labels if label is not None}
