"""What a kernel is to do with a table, and how far it has come, as an array of whole numbers."""

import numpy as np

from online_rwls.kernels.runtime.jit import Ints

# The kernel moves NEXT on towards STOP, and sets ANY_MISTIMED if it skips a row for its time. LOG,
# unless 0, is the address of an array for the coefficients after each position, each followed by
# the state's first LOGGED_HEAD numbers.
NEXT, STOP, LEARNING, ANY_MISTIMED, LOG, LOGGED_HEAD = range(6)


def new_job(start: int, stop: int, learning: bool, log: tuple[int, int] = (0, 0)) -> Ints:
    return np.array([start, stop, learning, 0, *log], np.int64)
