"""Standard errors and intervals at a solution."""

from functools import cached_property

import numpy as np

from online_rwls.batch.problem.covariance import from_root, inverse_root
from online_rwls.batch.problem.solver import Solution
from online_rwls.kernels.batch.likelihood import SLOPES
from online_rwls.kernels.policies.extremes import TINY
from online_rwls.kernels.runtime.jit import Floats


class Inference:
    """Covariances of the first `p` parameters, the mean's. The law's are a nuisance."""

    def __init__(self, solution: Solution, p: int) -> None:
        self.solution, self.p, problem = solution, p, solution.problem
        self.free = problem.free
        self.root, unidentified = solution.covariance_root()
        self.unidentified = unidentified[:p]
        rank = np.count_nonzero(self.free[:p])
        if np.count_nonzero(self.unidentified):
            held = self.free & (np.arange(len(self.free)) < p)
            rank = inverse_root(solution.factor, held, problem.dependence)[0].shape[1]
        self.count = float(problem.frequency.sum())
        self.residual_degrees = self.count - int(rank)
        self.degrees = np.inf if problem.scale else self.residual_degrees

    def _corrected(self, root: Floats) -> Floats:
        """With the factor N/(N − p), which is infinite when the residuals can say nothing."""
        if self.residual_degrees <= 0:
            return from_root(root, self.free[: self.p])
        return from_root(root * (self.count / self.residual_degrees) ** 0.5, self.unidentified)

    @property
    def covariance(self) -> Floats:
        if self.solution.problem.scale:
            return from_root(self.root[: self.p], self.unidentified)
        return self._corrected(self.root[: self.p])

    def _standardised(self) -> tuple[np.ndarray, Floats, Floats]:
        """The rows that count, their z, and the mean's derivatives in units of their noise."""
        solution = self.solution
        counted = solution.problem.counted
        with np.errstate(all="ignore"):
            slopes = solution.values[1:] / np.sqrt(solution.row_variances())
            return counted, solution.z()[counted], slopes[:, counted]

    def variance_along(self, slopes: Floats) -> Floats:
        """The variance of the mean at rows with these derivatives (parameters by rows)."""
        problem, free = self.solution.problem, self.free[: self.p]
        slopes = np.where(free[:, None], slopes, 0.0)
        moves = self.root[: self.p].T @ slopes
        variances = np.sum(moves**2, axis=0)
        if not problem.scale:
            if self.residual_degrees <= 0:
                return variances + np.inf
            variances *= self.count / self.residual_degrees
        if np.count_nonzero(self.unidentified):
            # The mean may be known where a parameter is not: if its slopes are among the rows'.
            factor = self.solution.factor[:, :-1]
            norms = np.linalg.norm(factor[:, : self.p], axis=0)[:, None] + TINY
            known = (factor.T @ (factor @ self.root))[: self.p] @ moves
            missed = np.abs((slopes - known) / norms)[free].max(axis=0)
            variances[missed > 1e-5 * np.abs(slopes / norms).max(axis=0)] = np.inf
        return variances

    @cached_property
    def sandwich(self) -> Floats:
        """The information's inverse on both sides of the scores' own covariance."""
        return self._corrected(self.influence())

    def influence(self) -> Floats:
        """Each counted row's term in the error of each parameter (parameters by rows)."""
        solution, problem = self.solution, self.solution.problem
        counted, z, slopes = self._standardised()
        scores = np.zeros((len(self.free), len(z)))
        scores[: self.p] = slopes * z
        if len(solution.law):
            law = solution.law[:, counted]
            log_slopes = np.vstack([law[1] * solution.values[1:, counted], law[2:]]) / law[0]
            centres = solution.sensors[problem.codes[counted], SLOPES:].T
            scores += 0.5 * (z**2 - 1) * (log_slopes - centres)
        return self.root[: self.p] @ (self.root.T @ (scores * problem.frequency[counted]))

    def basis(self) -> tuple[Floats, Floats]:
        """An orthonormal basis (counted rows by rank) of the linearised, weighted model, and what
        each of its directions adds to each parameter."""
        problem = self.solution.problem
        counted, _, slopes = self._standardised()
        design = (slopes * np.sqrt(problem.frequency[counted])).T
        upper = np.linalg.qr(design, mode="r")
        square = np.vstack([upper, np.zeros((self.p - len(upper), self.p))])
        root = inverse_root(square, self.free[: self.p], problem.dependence)[0]
        return design @ root, root

    def leverages(self) -> Floats:
        """For every row, the share of its own reading in its fitted value."""
        leverages = np.zeros(len(self.solution.problem.y))
        leverages[self.solution.problem.counted] = np.sum(self.basis()[0] ** 2, axis=1)
        return leverages

    def small_sample(self) -> tuple[Floats, Floats]:
        """By parameter, how much residuals understate the error, and their degrees of freedom.

        A row of leverage h leaves only 1 − h of its variance in its residual. The first result is
        the ratio of standard errors that this makes in the linearised model. The second is
        Satterthwaite's degrees of freedom for the corrected variance, as Bell and McCaffrey give.
        """
        basis, root = self.basis()
        left = np.maximum(1 - np.sum(basis**2, axis=1), 1e-12)
        inflation, degrees = np.ones(self.p), np.full(self.p, np.inf)
        for k in np.flatnonzero(root.any(axis=1)):
            shares = (basis @ (root[k] / np.abs(root[k]).max())) ** 2
            shares /= shares.sum()
            inflation[k] = (shares @ left) ** -0.5
            raised = shares / np.maximum(left, 1e-4)
            spread = raised**2 @ (2 * left - 1) + np.sum((basis.T * raised @ basis) ** 2)
            degrees[k] = max((raised @ left) ** 2 / spread, 1.0) if spread > 0 else 1.0
        return inflation, degrees
