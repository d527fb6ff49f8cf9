"""Rows grouped by their label. This needs only numpy, so that `align` starts without numba."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TypeVar

import numpy as np

_Label = TypeVar("_Label", bound=Hashable)


def grouped(codes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct whole number, with the positions that have it, in order."""
    if len(codes) and (codes == codes[0]).all():
        yield int(codes[0]), np.arange(len(codes))
    elif len(codes):
        order = np.argsort(codes, kind="stable")
        for which in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            yield int(codes[which[0]]), which


def rows_by_label(labels: Sequence[_Label]) -> Iterator[tuple[_Label, np.ndarray]]:
    """The same for any labels, in order of first appearance."""
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    codes = np.fromiter(map(numbers.__getitem__, labels), np.int64, len(labels))
    return ((labels[rows[0]], rows) for _, rows in grouped(codes))
