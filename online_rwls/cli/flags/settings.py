"""What the flags ask for: which columns to read, and which model to learn from them."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import click

import online_rwls as rw
from online_rwls.cli.flags.saved_model import cores_of, inputs_of, names_in, of_model
from online_rwls.cli.flags.values import spelled
from online_rwls.feeds.derived import Derived, stand_ins
from online_rwls.feeds.request import Condition, Note, Request
from online_rwls.feeds.selection import condition
from online_rwls.feeds.text.names import folded
from online_rwls.feeds.typed_values import SPELLINGS, Limit, flag_of
from online_rwls.model.catalogue import layers, model_class, switches

DEFAULT_LEVEL = 0.9

_COLUMNS = ("target", "features", "time", "weight", "sensor", "key", "raw")
_ADJUSTABLE = ("level", "na", *SPELLINGS, "max_keys", "keep", "skip_seen", "ahead", "where")
_MOST_TIME_COLUMNS = 8
# The flags that each of these rules out, and why.
_DRIFT_RULES_OUT = {
    "half_life": "learns by itself how fast to forget",
    "window": "learns by itself how fast to forget",
    "sensor": "follows one sensor (--key gives each a model of its own)",
    "bootstrap": "has no fixed coefficients to resample",
}
_RULES_OUT = {
    "adaptive": _DRIFT_RULES_OUT | {"formula": "is for a linear model"},
    "flexible": {
        **_DRIFT_RULES_OUT,
        "adaptive": "follows drift too",
        "formula": "learns the curve by itself",
        "no_intercept": "always has an offset",
    },
    "window": {
        "half_life": "is another way to forget",
        "formula": "is for a linear model",
        "sensor": "follows one sensor (--key gives each a model of its own)",
        "bootstrap": "cannot be resampled",
    },
}


@dataclass(frozen=True)
class Settings:
    """One field for each flag, None where it was not given."""

    target: str | None = None
    features: list[str] | None = None  # for a formula, its inputs once they are known
    time: list[str] | None = None
    weight: str | None = None
    sensor: str | None = None
    key: str | None = None
    raw: str | None = None

    no_intercept: bool | None = None
    formula: Any = None
    start: dict[str, float] | None = None
    bounds: dict[str, Any] | None = None
    variance: Any = None
    half_life: float | timedelta | None = None
    window: int | timedelta | None = None
    adaptive: bool | None = None
    flexible: bool | None = None
    no_lags: bool | None = None
    robust: bool | None = None
    bootstrap: int | None = None
    seed: int | None = None
    alarms: int | None = None

    level: float | None = None
    na: list[str] | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    sheet: str | None = None
    max_keys: int | None = None
    keep: list[str] | None = None  # empty for every column
    skip_seen: bool | None = None
    ahead: Any = None
    max_bad: Limit | None = None
    where: list[str] | None = None  # empty to drop a state's
    since: str | None = None
    until: str | None = None

    @property
    def clock(self) -> str | None:
        """What the model forgets by, if that goes in clock time."""
        lengths = {"half-life": self.half_life, "window": self.window}
        return next((name for name, one in lengths.items() if isinstance(one, timedelta)), None)

    @property
    def model_takes_times(self) -> bool:
        return bool(self.clock or self.chosen_model or self.looks_back_in_time)

    @property
    def looks_back_in_time(self) -> bool:
        return isinstance(self.ahead, timedelta)

    @property
    def chosen_model(self) -> str | None:
        """The name of the estimator that a switch asks for."""
        return next((name for switch, name in switches().items() if getattr(self, switch)), None)

    @property
    def items(self) -> list[str]:
        """What may be a column, or else a formula of columns."""
        return [*(self.features or ()), *([] if self.raw is None else [self.raw])]

    @property
    def needed(self) -> list[str]:
        """The numbers without which a row teaches nothing."""
        return [name for name in (self.target, self.weight, *(self.features or ())) if name]

    def conditions(self) -> tuple[Condition, ...]:
        try:
            return tuple(map(condition, self.where or ()))
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="'--where'") from None

    def check(self, resumed: bool = False) -> None:
        """Refuse flags that make no sense together."""
        linear = self.formula is None
        faults = {
            "Missing option '--target'.": self.target is None,
            "--formula names its own inputs, so leave out --features.": (
                not linear and self.features and not resumed
            ),
            "--no-intercept is for a linear model, not for --formula.": (
                not linear and self.no_intercept
            ),
            "--start and --bounds need --formula.": linear and (self.start or self.bounds),
            f"A {self.clock} in clock time needs --time COL.": self.clock and not self.time,
            "--time takes one column, or the parts of one time, such as a date and a clock.": (
                len(self.time or ()) > _MOST_TIME_COLUMNS
            ),
            "--time-zone needs --time COL.": self.time_zone and not self.time,
            "--ahead as a duration needs --time COL.": self.looks_back_in_time and not self.time,
            "--skip-seen needs --time COL.": self.skip_seen and not self.time,
            "--time-format needs --time COL.": self.time_format and not self.time,
            "--window takes the noise as constant, so leave out --variance.": (
                self.window and self.variance not in (None, rw.variance.Constant())
            ),
            "--no-lags needs --flexible.": self.no_lags and not self.flexible,
            "--seed needs --bootstrap N.": self.seed is not None and not self.bootstrap,
            "--max-keys needs --key COL.": self.max_keys and self.key is None,
            **self.column_faults([*(self.features or ()), *names_in(self.formula)]),
        }
        faults |= {
            f"{flag_of(name)} {why}, so leave out {flag_of(other)}.": (
                getattr(self, other) is not None
            )
            for name, others in _RULES_OUT.items()
            if getattr(self, name)
            for other, why in others.items()
        }
        refuse(faults)

    def column_faults(self, inputs: Container[str | None]) -> dict[str, Any]:
        """The rules that `apply` keeps too. `inputs` are the columns that the model reads."""
        return {
            "--from and --until need --time COL.": (self.since or self.until) and not self.time,
            "--raw is the sensor's estimate, so it cannot be the target.": (
                self.raw is not None and self.raw == self.target
            ),
            f"The target {self.target!r} cannot also be an input.": self.target in inputs,
        }

    def request(self, resumed: bool = False) -> Request:
        assert self.target is not None
        inputs, optional = self.features or [], []
        if not (resumed and self.features is not None):
            optional = [name for name in names_in(self.variance) if name != "mu"]
            if self.start:
                inputs = [name for name in names_in(self.formula) if name not in self.start]
                optional = [name for name in optional if name not in self.start]
            else:
                optional = [*names_in(self.formula), *optional]
        return self.reading(
            (self.target, self.weight, *inputs, self.raw),
            stand_ins=stand_ins(self.items),
            optional=tuple(optional),
            discover=self.features is None and self.formula is None,
            may_lack=(self.target,) if resumed else (),
        )

    def reading(self, numbers: Iterable[str | None], **more: Any) -> Request:
        """A request for these numbers, less any None, and for the flags' columns of text."""
        labels = {"key": self.key, "sensor": self.sensor}
        return Request(
            numbers=tuple(name for name in dict.fromkeys(numbers) if name is not None),
            time=tuple(self.time or ()),
            labels={role: name for role, name in labels.items() if name is not None},
            keep=tuple(self.keep or ()),
            keep_all=self.keep == [],
            na=tuple(self.na or ()),
            where=self.conditions(),
            since=self.since,
            until=self.until,
            **{name: getattr(self, name) for name in SPELLINGS},
            **more,
        )

    def with_inputs(self, numbers: list[str], derived: Derived, note: Note) -> "Settings":
        """Fill in the inputs, given the number columns that the feed has found."""
        if self.target in derived.names:
            raise click.UsageError(f"The target {self.target!r} cannot also be in a formula.")
        named = [*names_in(self.formula), *names_in(self.variance)]
        others = {self.weight, *(derived.names if self.formula else ())}
        inputs = [name for name in numbers[1:] if name not in others or name in named]
        if self.features is not None:
            extra = {*inputs} - {*self.features} - ({*derived.names} - {*named})
            if extra:
                raise click.UsageError(
                    f"--variance uses the column {min(extra)!r}, so add it to --features."
                )
            inputs = list(dict.fromkeys(self.features))
        elif derived.names and not self.formula:
            note(f"the features also include {', '.join(map(repr, derived.names))}, of --raw")
        if isinstance(self.variance, str) and not {"mu", *inputs} & set(names_in(self.variance)):
            raise click.UsageError(
                f"--variance {self.variance!r} names neither mu nor a column; the laws with a "
                "name are constant, power and combined."
            )
        names = names_in(self.formula)
        if isinstance(self.formula, str) and len(names) > 1 and not inputs:
            raise click.UsageError(
                f"--formula has no input: none of {', '.join(names)} is a column."
            )
        return replace(self, features=inputs)

    def new_model(self) -> Any:
        common: dict[str, Any] = {"half_life": self.half_life, "robust": bool(self.robust)}
        model: Any
        if self.formula is not None:
            model = rw.ExtendedLS(
                self.formula, start=self.start, variance=self.variance, bounds=self.bounds, **common
            )
        else:
            common |= {"fit_intercept": False} if self.no_intercept else {}
            common |= {"lags": False} if self.no_lags else {}
            if self.chosen_model:
                del common["half_life"]
                model = model_class(self.chosen_model)(self.variance, **common)
            elif self.sensor is not None:
                model = rw.RelativeWeighting(self.variance, **common)
            elif self.window or self.variance == rw.variance.Constant():
                model = rw.RecursiveWLS(**common, window=self.window)
            else:
                model = rw.RWLS(self.variance, **common)
        if self.bootstrap:
            # A fixed seed, so that a run killed before its first checkpoint repeats itself.
            model = rw.Bootstrap(model, self.bootstrap, seed=self.seed or 0)
        if self.alarms:
            model = rw.Monitor(model, alarm_every=self.alarms)
        if self.key is not None:
            model = rw.Fleet(model, **({"max_keys": self.max_keys} if self.max_keys else {}))
        return model

    def to_record(self) -> dict[str, Any]:
        """What a saved model does not itself know."""
        return {name: getattr(self, name) for name in (*_COLUMNS, *_ADJUSTABLE)}

    def resuming(self, model: Any, record: dict[str, Any] | None, path: str) -> "Settings":
        """These flags, filled in from a saved state. Flags that contradict it are refused."""
        saved = of_model(model) | (
            {"raw": None} | record if record else _columns_of(model, self, path)
        )
        for name, given in vars(self).items():
            if given is None or name not in saved or name in _ADJUSTABLE:
                continue
            if _comparable(name, given) != _comparable(name, saved[name]):
                was = saved[name]
                how = f"without {flag_of(name)}" if was is None else f"with {_typed(name, was)}"
                raise ValueError(
                    f"{_typed(name, given)} contradicts {path}, which was learned {how}; "
                    "leave the flag out to go on, or name a new --state"
                )
        kept = {name: value for name, value in saved.items() if name not in _ADJUSTABLE}
        adjusted = {name: saved.get(name) for name in _ADJUSTABLE if getattr(self, name) is None}
        return replace(self, **kept, **adjusted)


def refuse(faults: dict[str, Any]) -> None:
    """Raise the first message whose fault is there."""
    for message, applies in faults.items():
        if applies:
            raise click.UsageError(message)


def _typed(name: str, value: Any) -> str:
    return flag_of(name) if value is True or value == [] else f"{flag_of(name)} {spelled(value)}"


def _comparable(name: str, value: Any) -> Any:
    if name in _COLUMNS and value is not None:
        return sorted(map(folded, value)) if isinstance(value, list) else folded(value)
    if name in ("formula", "variance") and isinstance(value, str):
        return "".join(value.split())
    if name == "bounds" and value:
        return {key: tuple(ends) for key, ends in value.items()}
    return value


def flags_of(model: Any, record: dict[str, Any]) -> str:
    """A saved state's settings as they would be typed."""
    saved = record | of_model(model)
    if saved["formula"] is not None:
        saved["features"] = None
    return " ".join(
        " ".join(_typed(name, one) for one in (value if name in ("na", "where") else [value]))
        for name, value in saved.items()
        if value is not None and (value != [] or name == "keep")
    )


def _columns_of(model: Any, given: Settings, path: str) -> dict[str, Any]:
    """What a model that was saved from Python implies about the columns."""
    parts = layers(model)
    for name, needed in (("key", "Fleet"), ("sensor", "RelativeWeighting")):
        if needed in parts and getattr(given, name) is None:
            raise ValueError(f"{path} holds a {needed}, so it needs {flag_of(name)} COL")
    columns: dict[str, Any] = {} if "Fleet" in parts else {"key": None}
    if not parts.keys() & {"RelativeWeighting", "ExtendedLS"}:
        columns["sensor"] = None
    labels = [*(model if "Fleet" in parts else ())]
    for core in cores_of(model) if given.sensor is not None else ():
        labels += getattr(core, "sensor_variances", ())
    features = [] if "ExtendedLS" in parts else inputs_of(model)
    if odd := [name for name in (*features, *labels) if not isinstance(name, str)]:
        raise ValueError(f"{path} uses the name {odd[0]!r}, and a file can only give names as text")
    return columns | ({"features": features} if features else {})
