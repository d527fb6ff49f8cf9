"""What a `Bootstrap` and a `Monitor` have in common."""

from typing import Any, Self

from online_rwls.stream.estimator import Estimator


class Wrapper(Estimator):
    """An estimator around another, its `model`. The two share one state and one lock."""

    __slots__ = ()
    model: Any
    _is_only_memory = False

    def __init__(self) -> None:
        super().__init__(self.model._state)
        self._share_lock(self._lock)

    def _set_open(self, is_open: bool) -> bool:
        return False  # a row takes two kernels, so every call needs the lock

    def _share_lock(self, lock: Any) -> Self:
        self.model._share_lock(lock)
        return super()._share_lock(lock)
