"""How far each row that `apply` meets lies from the last reading that its model learned.

A sensor was as different a month before that reading as it is a month after, so the distance counts
either way.
"""

from collections.abc import Hashable
from datetime import timedelta
from functools import cache
from typing import Any

import click
import numpy as np

from online_rwls.cli.flags.saved_model import cores_of
from online_rwls.cli.flow.timeline import Timeline
from online_rwls.model.catalogue import layers
from online_rwls.model.columns import as_labels


class Ages:
    """Goes by the age that is `stated`, else by the clock where the state and the file both have
    times, and else counts rows."""

    def __init__(self, model: Any, timeline: Timeline, stated: float | timedelta | None) -> None:
        self._model, self._is_fleet = model, "Fleet" in layers(model)
        self._spacing = timeline.spacing()
        self._latest: dict[Any, float] = timeline.latest_by_key()
        core = next(core for core in cores_of(model) if core.n_seen)
        self._has_own_clock = bool(core._state["elapsed"]["seconds_usual"])
        self._rows: dict[Hashable, float] = {}  # by key, since its last reading
        self._stated = stated
        self._reading_time = cache(lambda key: float(self._elapsed(key)["reading_time"]))
        if isinstance(stated, timedelta) and not self._has_own_clock:
            if not self._spacing:
                raise click.UsageError(
                    "the state was learned without --time, so give --ahead as a number of rows."
                )
            self._stated = max(stated.total_seconds() / self._spacing, 1.0)

    def of(
        self, n_rows: int, seconds: np.ndarray | None, keys: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """The next rows' `t`, for a model that tells ages from times, or else their `ahead`."""
        if isinstance(self._stated, float):
            return {"ahead": np.full(n_rows, self._stated)}
        # A model that is no fleet has the one key "".
        codes, labels = (np.zeros(n_rows, int), [""]) if keys is None else as_labels(keys, "key")
        if self._has_own_clock and self._stated:
            last = np.array(list(map(self._reading_time, labels)))[codes]
            return {"t": last + self._stated.total_seconds()}
        if self._has_own_clock and seconds is not None:
            return {"t": seconds}
        sizes = np.bincount(codes)
        before = np.array(list(map(self._advance, labels, sizes.tolist())))
        ages = before[codes] + _turns(codes, sizes)
        if seconds is not None and self._spacing:
            latest = np.array([self._latest.get(label, np.nan) for label in labels])[codes]
            by_clock = np.abs(seconds - latest) / self._spacing
            ages = np.where(np.isnan(by_clock), ages, by_clock)
        return {"ahead": np.maximum(ages, 1.0)}

    def _advance(self, key: Hashable, n_rows: int) -> float:
        if key not in self._rows:
            self._rows[key] = float(self._elapsed(key)["missed"])
        self._rows[key] += n_rows
        return self._rows[key] - n_rows

    def _elapsed(self, key: Hashable) -> Any:
        return next(cores_of(self._model[key] if self._is_fleet else self._model))._state["elapsed"]


def _turns(codes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each row's number among those of its key, from 1."""
    turns = np.arange(1, len(codes) + 1)
    turns[np.argsort(codes, kind="stable")] = turns - np.repeat(sizes.cumsum() - sizes, sizes)
    return turns
