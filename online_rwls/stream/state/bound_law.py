"""A variance law, or any formula, tied to the columns of a stream."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.runtime.program import MAX_REGISTERS, PROGRAM, probe
from online_rwls.kernels.tracking.layout import MAX_LAW_PARAMS
from online_rwls.kernels.weights.variance_law import BUILT_IN, CONSTANT, FORMULA
from online_rwls.model.formula import Formula
from online_rwls.model.laws import Combined, Constant, Law, Power, check_law
from online_rwls.stream.blocks.law_block import VarianceLaw


class Program:
    """A formula as kernels/runtime/program.py reads it. A state holds its address."""

    def __init__(
        self,
        formula: Formula,
        params: Sequence[str],
        positions: dict[str, int],
        mean: str = "",
        on_log_scale: Sequence[bool] | None = None,
        starts: Floats | None = None,
    ) -> None:
        tape = formula.tape([mean, *params, *positions], params)
        if len(tape.registers) > MAX_REGISTERS:
            raise ValueError(f"the formula {formula.text!r:.80} is too large to stream")
        zeros, header = np.zeros(len(params)), np.zeros(1, PROGRAM)
        header["inputs"], header["params"] = len(positions), len(params)
        header["outputs"] = len(tape.outputs)
        header["registers"], header["operations"] = len(tape.registers), len(tape.code)
        self.numbers = np.concatenate(
            [
                header.view(np.float64),
                list(positions.values()),
                tape.outputs,
                zeros if on_log_scale is None else on_log_scale,
                zeros if starts is None else starts,
                tape.registers,
                tape.code.ravel().view(np.float64),
            ]
        )


@dataclass(frozen=True)
class BoundLaw:
    """What the kernels need to know of a law, and the names of what they learn."""

    kind: int = CONSTANT
    exponent: float = 0.0
    ratio: float = 0.0
    slots: int = 0  # for parameters, in its block
    reported: dict[str, int] = field(default_factory=dict)  # the slots that users see, by name
    inputs: tuple[str, ...] = ()
    program: Program | None = None
    refitted: bool = False  # by a curve's refits, and not by the kernels
    text: str = ""
    follows_mean: bool = True

    @property
    def learned(self) -> bool:
        """Whether the kernels learn it."""
        if self.kind == FORMULA:
            return self.slots > 0 and not self.refitted
        return bool(np.isnan(self.exponent + self.ratio))

    @property
    def block(self) -> VarianceLaw:
        return VarianceLaw(self.slots, self.learned)

    @property
    def settings(self) -> dict[str, float]:
        return {
            "law": self.kind,
            "law_params": self.slots,
            "law_learned": self.learned,
            "law_inputs": bool(self.inputs),
            "law_known": self.kind == FORMULA and not self.slots and not self.follows_mean,
            "exponent": self.exponent,
            "ratio": self.ratio,
            "law_program": self.program.numbers.ctypes.data if self.program else 0,
        }

    def values(self, params: Floats | None) -> dict[str, float]:
        """The law's parameters by name, given the kernel's; before it has any, what is known."""
        if params is None:
            given = {"exponent": self.exponent, "ratio": self.ratio} if self.kind != FORMULA else {}
            return {name: given.get(name, np.nan) for name in self.reported}
        return {name: float(params[slot]) for name, slot in self.reported.items()}


def check_stream_law(variance: object) -> None:
    """Refuse a bad law now, although a formula is tied to the data only at the first row."""
    check_law(variance)
    if isinstance(variance, str):
        Formula(variance)


def bind_law(law: Law | None, columns: Sequence[Hashable]) -> BoundLaw:
    """Tie a law to a row's columns. None is the general law, with both parameters learned.

    A formula's inputs are those of its names that are columns.
    """
    match law:
        case None:
            return BoundLaw(BUILT_IN, np.nan, np.nan, 2, {"exponent": 0, "ratio": 1})
        case Constant():
            return BoundLaw()
        case Power(exponent):
            return BoundLaw(BUILT_IN, _or_nan(exponent), 0.0, 2, {"exponent": 0})
        case Combined(ratio):
            return BoundLaw(BUILT_IN, 2.0, _or_nan(ratio), 2, {"ratio": 1})
    formula = Formula(law)
    position = {str(name): i for i, name in enumerate(columns)}
    names = [name for name in formula.names_among(position) if name != "mu"]
    found = [name for name in names if name in position]
    params = [name for name in names if name not in position]
    if len(params) > MAX_LAW_PARAMS:
        raise ValueError(
            f"the variance formula has {len(params)} free parameters ({', '.join(params)}); "
            f"the limit is {MAX_LAW_PARAMS}"
        )
    on_log_scale, starts = _parameter_ranges(formula, params, found)
    program = Program(formula, params, {n: position[n] for n in found}, "mu", on_log_scale, starts)
    return BoundLaw(
        FORMULA,
        slots=len(params),
        reported={name: slot for slot, name in enumerate(params)},
        inputs=tuple(found),
        program=program,
        text=law,
        follows_mean="mu" in formula.names,
    )


def _or_nan(value: float | None) -> float:
    return np.nan if value is None else value


def _parameter_ranges(
    formula: Formula, params: list[str], inputs: list[str]
) -> tuple[list[bool], Floats]:
    """Which parameters must stay positive, and where each starts.

    A coefficient such as k in "1 + k*x**2" starts at 1 and is learned on a log scale. One that may
    have either sign, such as k in "exp(k*x)", starts at 0.
    """
    program = Program(formula, params, {name: i for i, name in enumerate(inputs)}, "mu").numbers
    starts, slopes, positive = np.ones(len(params)), np.zeros(len(params)), []
    for j in range(len(params)):
        is_free = True
        for value, mean, x in product((-7.0, 0.0), (0.05, 7.0, 20.0), (0.03, 7.0)):
            trial = np.where(np.arange(len(params)) == j, value, starts)
            variance = probe(program, np.full(len(inputs), x), trial, mean, slopes)
            is_free &= 0.0 < variance < np.inf and 0.0 < abs(slopes[j]) < np.inf
        positive.append(not is_free)
        starts[j] = float(not is_free)
    return positive, starts
