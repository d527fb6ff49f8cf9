"""`online-rwls fit --inverse` and `--detection-limits`: from readings back to an input."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from online_rwls.model.columns import warn
from online_rwls.model.text import table, unknown_name


@dataclass(frozen=True)
class Unknowns:
    """The flags of these names. `weight` is the column of the standards' weights."""

    inverse: str | None = None
    readings: list[float] | None = None
    given: dict[str, float] | None = None
    between: tuple[float | None, ...] | None = None
    detection_limits: str | None = None
    weight: str | None = None

    def check(self) -> None:
        stray = self.readings or (not self.detection_limits and (self.given or self.between))
        if self.inverse is None and stray:
            raise ValueError("--readings, --given and --between need --inverse, the input to find")
        if self.given and not (self.readings or self.detection_limits):
            raise ValueError("--given is for --readings; the file's rows hold their own inputs")

    def solve(
        self, fit: Any, data: dict, columns: dict, lines: np.ndarray, level: float
    ) -> list[dict[str, Any]]:
        """A record for each of --readings, or else for each row that lacks only the input."""
        name = self.inverse
        if name not in data:
            raise ValueError(f"--inverse: {unknown_name(name, data, 'input')}")
        found: dict[str, Any]
        if self.readings:
            found = {"reading": np.array(self.readings)}
            others = self._given(name, data)
        else:
            rows = np.isnan(data[name]) & np.isfinite(columns["y"])
            if not rows.any():
                raise ValueError(
                    f"--inverse has no readings: pass --readings, or leave {name!r} empty in the "
                    "rows of the unknowns"
                )
            found = {"line": lines[rows], "reading": columns["y"][rows]}
            others = {role: columns[role][rows] for role in ("w", "sensor") if role in columns}
            others["given"] = {key: column[rows] for key, column in data.items()}
        ends = fit.inverse(found["reading"], name, level=level, between=self.between, **others)
        found |= zip(("estimate", "lower", "upper"), ends, strict=True)
        values = zip(*(column.tolist() for column in found.values()), strict=True)
        return [dict(zip(found, record, strict=True)) for record in values]

    def limits(self, fit: Any, data: dict, level: float) -> dict[str, Any]:
        """The decision and detection limits, where either error has the chance 1 − `level`."""
        name, chance = self.detection_limits, round(1 - level, 15)
        if name not in data:
            raise ValueError(f"--detection-limits: {unknown_name(name, data, 'input')}")
        if level < 0.5:
            raise ValueError(f"--detection-limits needs a --level of 0.5 or more, not {level:g}")
        others = self._given(name, data) | {"between": self.between}
        decision, detection = fit.detection_limits(name, alpha=chance, beta=chance, **others)
        found = {"input": name, "alpha": chance, "beta": chance}
        return found | {"decision": decision, "detection": detection}

    def _given(self, name: str | None, data: dict) -> dict[str, Any]:
        """The other inputs and the weight of readings that are not in the file."""
        given = self.given or {}
        if unknown := given.keys() - {*data, self.weight}:
            raise ValueError(f"--given: {unknown_name(min(unknown), data, 'input')}")
        if lacking := data.keys() - {name, *given}:
            key = min(lacking)
            raise ValueError(f"the model also depends on {key!r}; pass --given {key}=VALUE")
        if self.weight is not None and self.weight not in given:
            warn(
                "the standards have weights, but a new reading is taken to have weight 1; pass "
                f"--given {self.weight}=VALUE"
            )
        return {"given": given, "w": float(given.get(self.weight or "", 1))}

    def limits_in_words(self, limits: dict[str, Any]) -> list[str]:
        text = (
            "Decision limit: {input} = {decision:.4g} (a blank exceeds it with chance {alpha:g})\n"
            "Detection limit: {input} = {detection:.4g} (this much is missed with chance {beta:g})"
        )
        return ["", text.format(**limits)] if limits else []

    def in_words(self, records: list[dict[str, Any]], level: float) -> list[str]:
        if not records:
            return []
        ends = [f"{100 * level:g}% {end}" for end in ("lower", "upper")]
        header = [*list(records[0])[:-3], str(self.inverse), *ends]
        return ["", *table(header, [list(record.values()) for record in records])]
