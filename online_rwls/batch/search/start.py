"""A start for any formula: draw the nonlinear parameters, solve for the linear, polish the best.

The first draws are on the scale of the whole data, and miss what is narrow or fast. So wherever
the residuals then show a feature or a wave, each piece of the formula is drawn again to match it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from online_rwls.batch.problem.formula_mean import FormulaMean
from online_rwls.batch.problem.formula_parts import Shapes, linear_parameters, shapes_of, wave_rates
from online_rwls.batch.problem.solver import UNDEFINED, Problem, Solution, solve
from online_rwls.batch.problem.task import FitError
from online_rwls.batch.search.draws import Drawer, Waves
from online_rwls.batch.search.patterns import beyond_chance, frequencies, pattern_along, usual_gap
from online_rwls.kernels.policies.extremes import TINY_ROOT
from online_rwls.kernels.runtime.jit import Floats, Ints

_ROWS_TO_SCORE, _ROWS_TO_POLISH = 96, 1000
_POWER_TO_SCORE, _MOST_TO_SCORE = 30, 2000
_ANCHORS = 8  # rows for each parameter
_ROUNDS, _POLISHED_PER_ROUND, _POLISHING_STEPS, _FINAL_STEPS = 3, 4, 60, 10


def spaced_rows(key: Floats, frequency: Floats, count: int) -> Ints:
    """At most `count` of the rows that count, spread evenly in the order of `key`."""
    rows = np.flatnonzero(frequency > 0)
    if len(rows) <= count:
        return rows
    rows = rows[np.argsort(key[rows])]
    return rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]


class Lead(NamedTuple):
    """Something in the residuals that a piece of the formula might match."""

    rows: Ints  # where it lies
    waves: Waves
    n_to_score: int = _ROWS_TO_SCORE  # a faint wave shows only on many rows


def leads(shapes: Shapes, inputs: Sequence[str], solution: Solution) -> Iterator[Lead]:
    """`inputs` names the columns of the solution's problem."""
    if not shapes.inputs or solution.exact.all():
        return
    z, counted = solution.counted_z()
    for name, column in zip(inputs, solution.problem.columns, strict=True):
        if name not in shapes.inputs:
            continue
        pattern, waves = pattern_along(column[counted], z), {}
        if name in shapes.wave_inputs and (found := list(frequencies(column[counted], z))):
            waves = {name: [frequency for frequency, _ in found]}
            enough = np.clip(_POWER_TO_SCORE * len(z) / found[0][1], _ROWS_TO_SCORE, _MOST_TO_SCORE)
            yield Lead(np.flatnonzero(solution.problem.counted), waves, int(enough))
        if pattern.is_suspect:
            first, end = pattern.run.start, pattern.run.stop
            around = slice(max(2 * first - end, 0), 2 * end - first)
            rows = np.flatnonzero(solution.problem.counted)
            yield Lead(rows[around if pattern.order is None else pattern.order[around]], waves)


def find_start(mean: FormulaMean, inputs: Sequence[str], problem: Problem, given: Floats) -> Floats:
    """Fill in the NaN entries of `given`. `inputs` names the columns of the problem."""
    given = np.where(problem.lower == problem.upper, problem.lower, given)
    search = _Search(mean, inputs, problem._replace(scale=None), given)
    return search.follow_leads(search.on_whole_scale())


class _Search:
    def __init__(
        self, mean: FormulaMean, inputs: Sequence[str], problem: Problem, given: Floats
    ) -> None:
        self.mean, self.inputs, self.problem, self.given = mean, inputs, problem, given
        self.missing = tuple(np.array(mean.params)[np.isnan(given)].tolist())
        self.linear = linear_parameters(mean.formula, self.missing)
        self.searched = tuple(name for name in self.missing if name not in self.linear)
        self.shapes = shapes_of(mean.formula, self.searched, tuple(mean.inputs))
        self.signed = np.array([name not in self.shapes.phases for name in mean.params])
        self.columns = dict(zip(inputs, problem.columns, strict=True))
        wave_inputs = sorted(self.shapes.wave_inputs)
        self.gaps = {name: usual_gap(self.columns[name]) for name in wave_inputs}
        self.least_gain = beyond_chance(len(problem.y)) / 2

    def on_whole_scale(self) -> Floats:
        sample = _thinned(self.problem, _ROWS_TO_POLISH)
        drawer = self._drawer(sample, self.given, self._slow_waves())
        few = _thinned(sample, _ROWS_TO_SCORE)
        polished: list[Solution] = []
        for _ in range(_ROUNDS if self.searched else 1):
            draws, scores = self._best_draws(drawer, len(self.searched), few)
            if not self.searched and np.isfinite(scores[0]):
                return draws[0]
            polished += _polished(sample, draws)
        if not polished:
            raise FitError(
                f"no values of {', '.join(self.missing)} were found at which the formula is finite "
                "on every row; check the inputs for zeros, negative or enormous values, or give "
                "start="
            )
        return min(polished, key=self._demerit).estimates

    def _slow_waves(self) -> Waves:
        """Up to a few cycles over the data. A faster wave, drawn blindly, could be an alias."""
        radians = np.geomspace(0.5, np.clip(len(self.problem.y), 3, 30), 24)
        spans = {
            name: np.nanmax(self.columns[name]) - np.nanmin(self.columns[name])
            for name in self.shapes.wave_inputs
        }
        return {name: (radians / span).tolist() for name, span in spans.items() if span > 0}

    def follow_leads(self, point: Floats) -> Floats:
        """Improve on a point for as long as its residuals show how, one piece at a time."""
        shapes = self.shapes
        # A point that was polished on a sample would leave a pattern in all the rows.
        steps = _FINAL_STEPS * (len(self.problem.y) > _ROWS_TO_POLISH)
        if not shapes.params or not (whole := _polished(self.problem, point[None], steps)):
            return point
        best = whole[0]
        loose = set(self.searched).difference(*shapes.params)  # such as the depth of a dip
        pieces = [piece | loose for piece in shapes.params]
        groups = list(dict.fromkeys([*pieces, frozenset(self.searched)]))
        for _ in range(2 * len(groups)):
            hints = list(leads(shapes, self.inputs, best))
            if slower := self._aliases(best.estimates):
                hints.append(Lead(np.flatnonzero(self.problem.counted), slower))
            found = [solution for lead in hints for solution in self._match(lead, groups, best)]
            rival = min(found, key=self._demerit, default=best)
            if not self._demerit(best) - self._demerit(rival) > self.least_gain:
                break
            best = rival
        return best.estimates

    def _match(self, lead: Lead, groups: list[frozenset[str]], best: Solution) -> list[Solution]:
        """For each group of parameters, the best fit with that group drawn to match a lead."""
        near = _subset(self.problem, _some_of(lead.rows, _ROWS_TO_POLISH))
        few = _around(best, lead.rows, lead.n_to_score)
        sample = _around(best, lead.rows, max(4 * lead.n_to_score, _ROWS_TO_POLISH))
        found = []
        for group in groups:
            drawn = [name in group or name in self.linear for name in self.mean.params]
            drawer = self._drawer(near, np.where(drawn, np.nan, best.estimates), lead.waves)
            polished = _polished(sample, self._best_draws(drawer, max(len(group), 2), few)[0])
            if polished:
                point = min(polished, key=self._demerit).estimates
                found += _polished(self.problem, point[None], _FINAL_STEPS)
        return found

    def _drawer(self, rows: Problem, given: Floats, waves: Waves) -> Drawer:
        columns = dict(zip(self.inputs, rows.columns, strict=True))
        return Drawer(
            self.mean.formula, columns, rows.y, self.mean.params, given, self.linear, waves
        )

    def _best_draws(self, drawer: Drawer, n_drawn: int, rows: Problem) -> tuple[Floats, Floats]:
        draws = drawer.draw(1 + min(60 * n_drawn**2, 800)).clip(rows.lower, rows.upper)
        scores = _solve_linear(self.mean, self.inputs, self.linear, rows, draws)
        best = np.argsort(scores)[:_POLISHED_PER_ROUND]
        return draws[best], scores[best]

    def _aliases(self, point: Floats) -> Waves:
        """For waves faster than the rows can show, the slow ones that look the same."""
        found, variables = {}, (*self.inputs, *self.mean.params)
        for name, gap in self.gaps.items():
            tape = wave_rates(self.mean.formula, self.shapes.arguments, name, variables)
            steps = np.abs(tape.evaluate(self.problem.columns[:, :1], point)[:, 0]) * gap
            if (fast := steps[(steps > np.pi) & (steps < np.inf)]).size:
                found[name] = (np.abs((fast + np.pi) % (2 * np.pi) - np.pi) / gap).tolist()
        return found

    def _demerit(self, solution: Solution) -> float:
        """The objective, with near ties going to a sound fit and then to positive parameters.

        Many curves can be written twice over, as a width of either sign shows. A wave that may be
        an alias must win clearly.
        """
        negative = np.count_nonzero((solution.estimates < 0) & self.signed)
        alias = 2 * self.least_gain * bool(self._aliases(solution.estimates))
        if solution.exact.all():  # the objectives of perfect fits differ by rounding alone
            return -1e12 + alias + negative
        return solution.objective + alias + 0.5 * (not solution.is_sound) + 1e-3 * negative


def _polished(rows: Problem, draws: Floats, steps: int = _POLISHING_STEPS) -> list[Solution]:
    solutions = (solve(rows, draw, steps, 1e-3) for draw in draws)
    return [solution for solution in solutions if solution.status != UNDEFINED]


def _subset(problem: Problem, rows: Ints) -> Problem:
    return problem._replace(
        columns=np.ascontiguousarray(problem.columns[:, rows]),
        **{name: getattr(problem, name)[rows] for name in ("y", "w", "frequency", "codes")},
    )


def _thinned(problem: Problem, count: int) -> Problem:
    key = np.nan_to_num(problem.columns[0]) if len(problem.columns) else problem.y
    return _subset(problem, spaced_rows(key, problem.frequency, count))


def _some_of(rows: Ints, count: int) -> Ints:
    """At most `count`, at random: evenly spaced rows would alias a wave."""
    return rows if len(rows) <= count else np.random.default_rng(0).choice(rows, count, False)


def _around(solution: Solution, near: Ints, count: int) -> Problem:
    """Up to `count` of these rows and as many of any, with those that hold each parameter most
    firmly. Without them, a narrow piece that is already in place would come loose."""
    counted = np.flatnonzero(solution.problem.counted)
    rows = [_some_of(near, count), _some_of(counted, count)]
    if len(counted) > count:
        for slopes in solution.values[1:]:
            rows.append(counted[np.argpartition(-np.abs(slopes[counted]), _ANCHORS)[:_ANCHORS]])
    return _subset(solution.problem, np.unique(np.concatenate(rows)))


def _solve_linear(
    mean: FormulaMean, inputs: Sequence[str], linear: Sequence[str], rows: Problem, draws: Floats
) -> Floats:
    """Set each draw's linear parameters by least squares, and return its sum of squares."""
    places = [mean.params.index(name) for name in linear]
    draws[:, places] = 0.0
    columns = np.vstack([np.tile(rows.columns, len(draws)), draws.T.repeat(len(rows.y), axis=1)])
    tape = mean.formula.tape([*inputs, *mean.params], linear)
    values = tape.evaluate(columns, np.empty(0)).reshape(-1, len(draws), len(rows.y))
    root = np.sqrt(rows.w * rows.frequency)
    with np.errstate(all="ignore"):
        residuals, design = (rows.y - values[0]) * root, values[1:].transpose(1, 0, 2) * root
        if linear:
            norms = np.sqrt(np.einsum("dkr,dkr->dk", design, design))
            # The squares of a column this small underflow, so it is left as good as zero.
            norms[norms < TINY_ROOT] = 1.0
            usable = np.isfinite(norms).all(axis=1)
            unit = np.where(usable[:, None, None], design / norms[..., None], 0.0)
            gram = unit @ unit.transpose(0, 2, 1) + 1e-13 * np.eye(len(linear))
            solved = np.linalg.solve(gram, unit @ residuals[..., None])[..., 0] / norms
            draws[:, places] = solved.clip(rows.lower[places], rows.upper[places])
            residuals -= np.einsum("dk,dkr->dr", draws[:, places], design)
        scores = np.einsum("dr,dr->d", residuals, residuals)
    return np.where(np.isfinite(scores), scores, np.inf)
