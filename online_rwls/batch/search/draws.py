"""Random parameter values at which a formula does something on the scale of the data.

Nothing here knows any particular curve. The parameters first get the magnitudes that make the
formula's units agree. Then, from the inside out, one parameter at a time is solved for so that

* the argument of each exp, tanh, sin and the like changes by about 1 between two random rows,
* the two sides of each sum are alike in size, or cancel, at a random row,
* the whole formula meets a reading, unless a linear parameter will see to that.

Given only the rows around a narrow feature, the draws are therefore as narrow.
"""

from collections.abc import Callable, Sequence

import numpy as np

from online_rwls.batch.problem.formula_parts import WAVES
from online_rwls.kernels.runtime import tape as op
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.formula import SENSOR, Formula
from online_rwls.model.formula_graph import BINARY, CONSTANT, STEPS, VARIABLE, Graph

Waves = dict[str, list[float]]  # angular frequencies, by input

_SUMS = (op.ADD, op.SUBTRACT)
_CENTRED = (op.TANH, op.ERF, op.ERFC, op.ATAN, op.SIN, op.COS, op.SINH, op.COSH, op.TAN)
_SHAPES = (op.EXP, op.EXPM1, *_CENTRED)
_INVERSES: dict[int, Callable[[Floats], Floats]] = {
    op.NEGATE: np.negative,
    op.ABS: np.abs,
    op.EXP: lambda value: np.log(np.abs(value)),
    op.EXPM1: np.log1p,
    op.LOG: np.exp,
    op.LOG1P: np.expm1,
    op.SQRT: np.square,
}
_HARMONICS = (1, 1, 1, 1, 2, 3)
_MOVED = 0.85  # the share of draws that each placement moves; the rest keep their magnitudes


class Drawer:
    """Draws the parameters whose `given` value is NaN. The `linear` ones only get a magnitude.

    `waves` holds the frequencies that the formula's sines are to have.
    """

    def __init__(
        self,
        formula: Formula,
        inputs: dict[str, Floats],
        y: Floats,
        params: Sequence[str],
        given: Floats,
        linear: Sequence[str],
        waves: Waves | None = None,
    ) -> None:
        self.inputs, self.y, self.params, self.given = inputs, y, list(params), given
        self.linear, self.waves = set(linear), waves or {}
        self.graph, self.root = _with_exponentials(formula, set(inputs))
        self.names = self.graph.dependencies()
        self.varies = [bool(names & inputs.keys() - {SENSOR}) for names in self.names]
        self.order = self.graph.reached([self.root])
        self.tape = self.graph.lower(self.order, [*inputs, *params])
        self.table = np.array(list(inputs.values())).reshape(len(inputs), len(y))
        self.rng = np.random.default_rng(0)  # the same data always gets the same start
        self.magnitudes = self._magnitudes()

    def draw(self, count: int) -> Floats:
        """Draws by parameters."""
        self.count = count
        signs = np.where(self.rng.random((len(self.params), count)) < 0.25, -1.0, 1.0)
        spread = 10 ** self.rng.uniform(-1, 1, signs.shape)
        self.values = self.magnitudes[:, None] * signs * spread
        known = ~np.isnan(self.given)
        self.values[known] = self.given[known, None]
        self.open = {name for name, fixed in zip(self.params, known, strict=True) if not fixed}
        self.open -= self.linear
        with np.errstate(all="ignore"):
            for k in self.order:
                self._settle(k)
            if self._is_open(self.root) and not self.linear:
                rows = self.rng.integers(len(self.y), size=count)
                self._place(self.root, self.y[rows], self.table[:, rows])
        return self.values.T

    def _magnitudes(self) -> Floats:
        """Solve, in logarithms, for sizes at which sums add like to like and shapes see about 1."""
        p = len(self.params)
        sizes: dict[int, Floats] = {}
        basis = np.eye(p + 1)  # a log size is linear in the parameters' log sizes, plus a constant
        unknown = np.full(p + 1, np.nan)
        equations = [np.zeros(p + 1)]
        for k in self.order:
            operation, left, right, value, name = self.graph.nodes[k]
            a, b = sizes.get(left, unknown), sizes.get(right, unknown)
            if operation == CONSTANT:
                sizes[k] = basis[p] * _log_size(np.array([value]))
            elif operation == VARIABLE and name in self.params:
                sizes[k] = basis[self.params.index(name)]
            elif operation == VARIABLE:
                sizes[k] = basis[p] * _log_size(self.inputs.get(name, np.ones(1)))
            elif operation in (*_SUMS, op.LESS, op.LESS_EQUAL):
                equations.append(a - b)
                sizes[k] = 0 * a if operation in STEPS else b if np.isnan(a[p]) else a
            elif operation in (op.MULTIPLY, op.GATE, op.DIVIDE):
                sizes[k] = a - b if operation == op.DIVIDE else a + b
            elif operation == op.POWER:
                equations.append(b)
                sizes[k] = a * np.nan_to_num(self.graph.nodes[right].value, nan=1.0)
            elif operation in (op.NEGATE, op.ABS, op.SQRT):
                sizes[k] = a / 2 if operation == op.SQRT else a
            else:
                equations += [a] if operation not in STEPS else []
                # exp(log_k) may have any size, and says nothing about the size of log_k.
                sizes[k] = unknown if operation == op.EXP and not self.varies[k] else 0 * basis[p]
        equations.append(sizes[self.root] - basis[p] * _log_size(self.y))
        equations += [basis[k] - basis[p] * _log_size(self.given[k : k + 1]) for k in range(p)]
        system = np.array([row for row in equations if np.isfinite(row).all()])
        return np.exp(np.linalg.lstsq(system[:, :p], -system[:, p])[0].clip(-300, 300))

    def _is_open(self, k: int) -> bool:
        return not self.open.isdisjoint(self.names[k])

    def _evaluate(self, k: int, at: Floats) -> Floats:
        """A node's value in each draw, at that draw's row."""
        tape = self.tape._replace(outputs=self.tape.outputs[[self.order.index(k)]])
        return tape.evaluate(np.vstack([at, self.values]), np.empty(0))[0]

    def _random_rows(self) -> Floats:
        """Inputs at random rows. Some are pushed outside the data, where a centre may also lie."""
        rows = self.table[:, self.rng.integers(len(self.y), size=(3, self.count))]
        movable = np.array([name != SENSOR for name in self.inputs])[:, None]
        pushed = (self.rng.random(self.count) < 0.2) * movable
        return rows[:, 0] + pushed * (rows[:, 1] - rows[:, 2])

    def _around_one(self, low: float, high: float) -> Floats:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), self.count))

    def _either_sign(self, negative: float = 0.5) -> Floats:
        return np.where(self.rng.random(self.count) < negative, -1.0, 1.0)

    def _settle(self, k: int) -> None:
        operation, left, right = self.graph.nodes[k][:3]
        if operation < 0 or not self._is_open(k):
            return
        if operation == op.POWER and self._is_open(right):
            exponent = self._around_one(0.3, 5) * self._either_sign(0.3)
            self._place(right, exponent, self._random_rows())
        elif not self.varies[k]:
            return
        elif operation in WAVES and not self.names[left].isdisjoint(self.waves):
            self._stretch(left, tuned=True)
            self._set_phase(left)
        elif operation in _SHAPES:
            self._stretch(left)
            if operation in _CENTRED and self._is_open(left):
                self._place(left, self.rng.normal(size=self.count), self._random_rows())
        elif operation in (*_SUMS, op.LESS, op.LESS_EQUAL):
            self._balance(left, right)

    def _stretch(self, k: int, tuned: bool = False) -> None:
        """Make each varying term of a shape's argument change by about 1 between two rows; or, if
        `tuned`, at one of the frequencies in `waves`."""
        operation, left, right = self.graph.nodes[k][:3]
        if not (self.varies[k] and self._is_open(k)):
            return
        if operation in (*_SUMS, op.NEGATE):
            self._stretch(left, tuned)
            self._stretch(right, tuned)
            return
        at = self._random_rows()
        here = self._evaluate(k, at)
        if tuned and (names := self.names[k].intersection(self.waves)):
            self._place(k, here * self._tuning(k, min(names), at), at)
            return
        change = np.abs(here - self._evaluate(k, self._random_rows()))
        self._place(k, here / change * self._around_one(0.05, 30) * self._either_sign(), at)

    def _tuning(self, k: int, name: str, at: Floats) -> Floats:
        """The factors that give a term its frequency in one input."""
        column, moved = list(self.inputs).index(name), at.copy()
        moved[column] += (span := np.ptp(self.table[column]))
        # What stands out may be a harmonic, and is known only to a fraction of a cycle.
        radians = self.rng.choice(self.waves[name], self.count) * span
        radians /= self.rng.choice(_HARMONICS, self.count)
        radians += self.rng.normal(size=self.count)
        return np.abs(radians) / (self._evaluate(k, moved) - self._evaluate(k, at))

    def _set_phase(self, k: int) -> None:
        """Let what is undecided in a sine's argument add up to half a turn, either way."""
        phases = [i for i, name in enumerate(self.params) if name in self.open & self.names[k]]
        at, drawn = self._random_rows(), self.values[phases]
        self.values[phases] = 0.0
        level = self._evaluate(k, at)
        self.values[phases] = drawn
        self._place(k, level + self.rng.uniform(-np.pi, np.pi, self.count), at)

    def _balance(self, left: int, right: int) -> None:
        """Where just one side is undecided, make it cancel the other or be of like size."""
        if self._is_open(left) == self._is_open(right):
            return
        side, other = (left, right) if self._is_open(left) else (right, left)
        ratio = np.where(self.rng.random(self.count) < 0.5, 1.0, self._around_one(0.03, 30))
        ratio *= self._either_sign(0.35)
        at = self._random_rows()
        self._place(side, ratio * self._evaluate(other, at), at)

    def _place(self, k: int, target: Floats, at: Floats) -> None:
        """Solve for undecided parameters under a node, so that it has the target value."""
        operation, left, right, _, name = self.graph.nodes[k]
        if operation == VARIABLE:
            moved = np.isfinite(target) & (self.rng.random(self.count) < _MOVED)
            self.values[self.params.index(name), moved] = target[moved]
            self.open.discard(name)
        elif operation in _INVERSES:
            self._place(left, _INVERSES[operation](target), at)
        elif operation == op.MULTIPLY and left == right:
            self._place(left, np.sqrt(np.abs(target)), at)
        elif operation in BINARY:
            self._place_in_pair(operation, left, right, target, at)

    def _place_in_pair(
        self, operation: int, left: int, right: int, target: Floats, at: Floats
    ) -> None:
        own_left = self.open & self.names[left] - self.names[right]
        own_right = self.open & self.names[right] - self.names[left]
        if own_left and own_right and operation in _SUMS:
            self._place(left, target * self.rng.random(self.count), at)
        elif own_left and not (own_right and self._prefers_right(left, right)):
            b = self._evaluate(right, at)
            undone = {op.ADD: target - b, op.SUBTRACT: target + b, op.DIVIDE: target * b}
            undone[op.POWER] = np.abs(target) ** (1 / b)
            self._place(left, undone.get(operation, target / b), at)
            return
        if own_right:
            a = self._evaluate(left, at)
            undone = {op.ADD: target - a, op.SUBTRACT: a - target, op.DIVIDE: a / target}
            undone[op.POWER] = np.log(np.abs(target)) / np.log(a)
            self._place(right, undone.get(operation, target / a), at)

    def _prefers_right(self, left: int, right: int) -> bool:
        """A plain factor is moved before one that shapes the curve; otherwise chance decides."""
        if self.varies[left] != self.varies[right]:
            return self.varies[left]
        return bool(self.rng.random() < 0.5)


def _log_size(values: Floats) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.log(sizes.mean())) if len(sizes) else np.nan


def _with_exponentials(formula: Formula, inputs: set[str]) -> tuple[Graph, int]:
    """A copy of the graph in which b**x, for a varying x, is exp(x·log b)."""
    old, new = formula.graph, Graph()
    names, place = old.dependencies(), dict[int, int]()
    for k in old.reached([formula.root]):
        operation, left, right, value, name = old.nodes[k]
        if operation < 0:
            place[k] = new.variable(name) if operation == VARIABLE else new.constant(value)
        elif operation == op.POWER and names[right] & inputs and not old.nodes[left].value <= 0:
            rate = new.apply(op.LOG, place[left])
            place[k] = new.apply(op.EXP, new.apply(op.MULTIPLY, place[right], rate))
        else:
            place[k] = new.apply(operation, place[left], place[right])
    return new, place[formula.root]
