"""A variance law's parameters, and what learns them (kernels/weights/variance_law.py)."""

from dataclasses import dataclass

from online_rwls.kernels.linalg.triangle import width
from online_rwls.kernels.runtime.records import UNBOUNDED
from online_rwls.kernels.weights.variance_law import LAW
from online_rwls.stream.blocks.block import Block, Join, Members, View, scalars, vector
from online_rwls.stream.blocks.factor_block import Factor


@dataclass(frozen=True)
class VarianceLaw(Block):
    n_params: int
    learned: bool

    def declare(self) -> Members:
        m = self.n_params
        return {
            **scalars(LAW),
            "params": vector(UNBOUNDED, m),
            "gradient_sums": vector(UNBOUNDED, m, width(2 * m) - m),
            **({"scores": Factor(m + 1)} if self.learned else {}),
        }

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        """Only models with a constant law merge."""
