"""The models of a fleet, each an object of its own. Any estimator can be kept this way."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.model.grouping import grouped
from online_rwls.stream.blocks.block import require
from online_rwls.stream.estimator import Estimator
from online_rwls.stream.feeding import checked
from online_rwls.stream.inputs.rows import Rows
from online_rwls.stream.interrupts import Pace, undone_on_error
from online_rwls.stream.state.model_state import distinct_labels

# Some keys, their parameter names, and by key: estimates, standard errors, rows seen and skipped.
Results = tuple[Sequence[Hashable], Sequence[Hashable], Floats, Floats, Floats]
_SECONDS_AT_RISK = 3.0  # Ctrl-C undoes the slice under way, and each slice visits every key
_LEAST_ROWS_PER_KEY = 256


class ObjectMembers:
    def __init__(self, template: Estimator, lock: Any) -> None:
        self._blank, self._lock = template.clone(), lock
        self._models: dict[Hashable, Any] = {}

    @property
    def keys(self) -> Collection[Hashable]:
        return self._models

    def model(self, key: Hashable) -> Any:
        return self._models[key]

    def reader(self, key: Hashable) -> Any:
        """A model to predict with at once; one that has learned nothing if the key is unknown."""
        return self._models.get(key, self._blank)

    def change(self, key: Hashable, action: Callable[..., Any], *args: Any) -> None:
        """Call `action(model, *args)`. A new key is kept only if that succeeds."""
        if (model := self._models.get(key)) is None:
            model = self._blank.clone()._share_lock(self._lock)
        action(model, *args)
        self._models[key] = model

    def remove(self, key: Hashable) -> None:
        del self._models[key]

    def feed(
        self, rows: Rows, codes: Ints, keys: list[Hashable], trace: Floats, quantile: float
    ) -> None:
        checked(self._blank._state, rows)  # first as a whole, for the right row numbers
        for code, which in grouped(codes):
            checked(self.reader(keys[code])._state, rows[which])
        pace = Pace(self._blank._state.schema.cost_per_row * 100, _SECONDS_AT_RISK)
        pace.rows = max(pace.rows, _LEAST_ROWS_PER_KEY * len(keys) if rows.learning else rows.n)
        for start, stop in pace.slices(rows.n):
            with ExitStack() as undoing:
                for code, which in grouped(codes[start:stop]):
                    key, part = keys[code], rows[start + which]
                    filled = np.empty((len(trace), part.n))
                    if rows.learning:
                        undoing.enter_context(undone_on_error(self._undo(key)))
                        self.change(key, type(self._blank)._feed, part, filled, quantile)
                    else:
                        self.reader(key)._feed(part, filled, quantile)
                    trace[:, start + which] = filled

    def _undo(self, key: Hashable) -> Callable[[], Any]:
        known = key in self._models
        return self._models[key]._undo() if known else partial(self._models.pop, key, None)

    def refit(self) -> None:
        for model in self._models.values():
            model.refit()

    def counts(self, keys: Iterable[Hashable]) -> Floats:
        """Each key's rows seen and skipped; 0 for an unknown one."""
        counts = [(model.n_seen, model.n_skipped) for model in map(self.reader, keys)]
        return np.array(counts, float).reshape(-1, 2)

    def results(self) -> Iterator[Results]:
        for key, model in self._models.items():
            values = (model.params.values(), model.stderr.values(), (model.n_seen, model.n_skipped))
            estimates, errors, counts = (np.array([list(row)], float) for row in values)
            yield [key], list(model.params), estimates, errors, counts

    def export(self) -> dict[str, Any]:
        return {"keys": list(self._models), "models": [m._export() for m in self._models.values()]}

    def restore(self, saved: dict[str, Any]) -> None:
        keys = distinct_labels(saved["keys"], "keys")
        require(len(keys) == len(saved["models"]), "its keys and its models differ in number")
        for key, learned in zip(keys, saved["models"], strict=True):
            self.change(key, type(self._blank)._restore, learned)
