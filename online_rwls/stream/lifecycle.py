"""What every model does apart from regression: fixed arguments, a lock, copies and pickles."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import cache, wraps
from typing import Any, Self, TypeVar, cast

from river import base

from online_rwls.persist.formats import FORMAT_VERSION, check_version, migrated
from online_rwls.stream.blocks.field_table import malformed
from online_rwls.stream.footprint import footprint
from online_rwls.stream.forks import new_lock

_F = TypeVar("_F", bound=Callable[..., Any])


def exclusive(method: _F) -> _F:
    """Make a method wait for every other call on its model, and hold them off until it ends."""

    @wraps(method)
    def locked(self: "Lifecycle", *args: Any, **options: Any) -> Any:
        with self._lock:
            was_open = self._set_open(False)
            try:
                return method(self, *args, **options)
            finally:
                if was_open:
                    self._set_open(True)

    return cast(_F, locked)


def together(first: "Lifecycle", second: "Lifecycle", action: Callable[[], Any]) -> None:
    """Act with two models to oneself. Locks are taken in one order, so none waits for ever."""
    outer, inner = sorted((first, second), key=lambda model: id(model._lock))
    exclusive(lambda _: exclusive(lambda _: action())(inner))(outer)


@cache
def _argument_names(cls: type) -> tuple[str, ...]:
    return tuple(inspect.signature(cls.__init__).parameters)[1:]  # type: ignore[misc]


def arguments_of(model: "Lifecycle") -> dict[str, Any]:
    """What a model was made with, by name."""
    return {name: vars(model)[name] for name in _argument_names(type(model)) if name in vars(model)}


def check_refits(model: "Lifecycle") -> None:
    if not hasattr(model, "refit"):
        raise TypeError(f"{type(model).__name__} has nothing to refit")


def _comparable(model: "Lifecycle") -> dict[str, Any]:
    return {
        name: (type(value), _comparable(value)) if isinstance(value, Lifecycle) else value
        for name, value in arguments_of(model).items()
    }


@contextmanager
def reading_a_record() -> Iterator[None]:
    """Whatever a record lacks or has of the wrong type, the reader gets a ValueError."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise malformed(repr(error)) from error


class Lifecycle(base.Regressor):
    """A model that is its constructor's arguments plus a plain record of what it has learned.

    Its own workings are slots, so `vars` holds only the arguments and whatever a user has added.
    """

    __slots__ = ("_lock",)

    def __init__(self) -> None:
        """Subclasses call this last: from then on their arguments are fixed."""
        self._lock = new_lock()
        self._set_open(True)

    @abstractmethod
    def _export(self) -> dict[str, Any]: ...

    @abstractmethod
    def _restore(self, learned: dict[str, Any]) -> None:
        """Take up an exported record, on a model that has learned nothing."""

    def _set_open(self, is_open: bool) -> bool:
        """Allow or forbid calls that skip the lock; return whether they were allowed."""
        return False

    def _share_lock(self, lock: Any) -> Self:
        """Become part of another model, whose calls may change this one at any time."""
        self._set_open(False)
        self._lock = lock
        return self

    # Arguments

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_fixed(name) and value is not getattr(self, name):
            raise AttributeError(
                f"{name} is fixed once a model is made, since what it has learned depends on it; "
                f"clone({{{name!r}: {value!r:.60}}}) makes a new model with that value"
            )
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if self._is_fixed(name) or name in self._mutable_attributes:
            raise AttributeError(f"{name} is an argument of the model, and cannot be deleted")
        super().__delattr__(name)

    def _is_fixed(self, name: str) -> bool:
        if name[0] == "_" or name not in vars(self) or not hasattr(self, "_lock"):
            return False
        ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("online_rwls."))
        return name in _argument_names(ours) and name not in self._mutable_attributes

    def _check_same_arguments(self, other: Any, ignored: Sequence[str]) -> None:
        if type(other) is not type(self):
            raise TypeError(f"cannot merge {type(other).__name__} into {type(self).__name__}")
        if other is self:
            raise ValueError("cannot merge a model into itself: its rows would count twice")
        theirs = _comparable(other)
        for name, value in _comparable(self).items():
            if name not in ignored and value != theirs[name]:
                raise ValueError(
                    f"cannot merge models whose {name} differs: {value!r} and {theirs[name]!r}"
                )

    # Copies

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """Make a new model with the same arguments.

        Parameters
        ----------
        new_params
            Arguments to change, by name.
        include_attributes
            Whether the new model also gets its own copy of all that this one has learned.

        Returns
        -------
        model
            One of the same class.
        """
        twin = super().clone(new_params)
        if not include_attributes:
            return twin
        mine, record = _comparable(self), self.__getstate__()
        changed = [name for name, value in _comparable(twin).items() if value != mine[name]]
        if not (changed := [name for name in changed if name not in self._mutable_attributes]):
            exclusive(type(twin)._restore)(twin, record["learned"])
        elif self.n_seen:
            raise ValueError(
                f"cannot change {changed[0]} and keep the {self.n_seen} rows learned with its old "
                "value; leave out include_attributes"
            )
        vars(twin).update(deepcopy(record.get("attributes", {})))
        return twin

    @property
    @abstractmethod
    def n_seen(self) -> int: ...

    @property
    @exclusive
    def _raw_memory_usage(self) -> int:
        """In bytes. river's `_memory_usage` and its evaluations ask for this."""
        return footprint(self)

    @exclusive
    def __getstate__(self) -> dict[str, Any]:
        arguments = arguments_of(self)
        attributes = {name: value for name, value in vars(self).items() if name not in arguments}
        if isinstance(arguments.get("model"), Lifecycle):  # what it has learned is in the record
            arguments["model"] = arguments["model"].clone()
        record = {"version": FORMAT_VERSION, "arguments": arguments, "learned": self._export()}
        return record | ({"attributes": attributes} if attributes else {})

    def __setstate__(self, record: dict[str, Any]) -> None:
        with reading_a_record():
            check_version(record["version"])
            type(self).__init__(self, **record["arguments"])
            learned = migrated(self, record["version"], record["learned"])
            exclusive(type(self)._restore)(self, learned)
            vars(self).update(record.get("attributes", {}))
