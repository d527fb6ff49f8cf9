"""Booker's exact confidence regions (chapter III).

At the true parameters the weighted residuals e are independent normals of equal variance. So for
any basis U of rank m that does not depend on y, their projection on U, Reg(e), and the remainder,
Res(e), are independent chi-squares, and Reg/Res is m/(N − m) times an F variable.
"""

from typing import Any

import numpy as np

from online_rwls.batch.problem.checks import as_point
from online_rwls.batch.problem.task import Estimate, Task
from online_rwls.kernels.policies.extremes import TINY
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.arguments import check_choice, check_level
from online_rwls.model.columns import as_array


class ExactRegion:
    """The parameter values whose `statistic` is at most `threshold`."""

    def __init__(
        self, task: Task, estimate: Estimate, method: str, robust: bool, level: float, basis: Any
    ) -> None:
        from scipy.special import fdtri

        self.level = check_level(level)
        _require_known_weights(task, method, robust)
        self._task, self._estimate = task, estimate.params
        self._root = np.sqrt(task.problem.w)
        self._free = task.problem.free
        self._basis: Floats | None = None
        if isinstance(basis, str):
            check_choice("basis", basis, ("jacobian", "lagrange"))
        if not isinstance(basis, str) or basis == "lagrange":
            columns = _polynomials(task) if isinstance(basis, str) else _given(task, basis)
            self._basis = _orthonormal(columns * self._root[:, None], full_rank=True)
        n, m = len(self._root), task.n_free if self._basis is None else self._basis.shape[1]
        if not 0 < m < n:
            raise ValueError(
                f"an exact region needs 1 to {n - 1} basis columns for {n} rows, not {m}"
            )
        self.degrees = (m, n - m)
        self.threshold = float(m / (n - m) * fdtri(m, n - m, self.level))

    def _at(self, params: Any) -> tuple[Floats, Floats, Floats]:
        """The point, the weighted mean there, and an orthonormal basis."""
        names, problem = self._task.mean.params, self._task.problem
        fixed = {names[k]: problem.lower[k] for k in np.flatnonzero(~self._free)}
        point = as_point(params, names, fixed)
        values = problem.mean_values(point) * self._root
        if self._basis is not None:
            return point, values[0], self._basis
        # Where the Jacobian is singular or undefined, any m directions keep the region exact.
        slopes = np.nan_to_num(values[1:][self._free].T, posinf=0.0, neginf=0.0)
        return point, values[0], _orthonormal(slopes, full_rank=False)

    def sums_of_squares(self, params: Any) -> tuple[float, float]:
        """Split the residuals' sum of squares at a set of parameters.

        Parameters
        ----------
        params
            A dict, in which fixed parameters may be left out, or a sequence.

        Returns
        -------
        regression, residual : float
            Booker's Reg, the part that the basis explains, and Res, the rest.
        """
        _, mean, basis = self._at(params)
        return _split(self._task.problem.y * self._root - mean, basis)

    def statistic(self, params: Any) -> float:
        """The test statistic at a set of parameters.

        Parameters
        ----------
        params
            A dict, in which fixed parameters may be left out, or a sequence.

        Returns
        -------
        float
            Reg/Res; infinite where the model is undefined.
        """
        regression, residual = self.sums_of_squares(params)
        if regression == 0:
            return 0.0
        return regression / residual if 0 < residual < np.inf else np.inf

    def contains(self, params: Any) -> bool:
        """Test a set of parameters.

        Parameters
        ----------
        params
            A dict, in which fixed parameters may be left out, or a sequence.

        Returns
        -------
        bool
            Whether they lie in the region, and within the fit's bounds.
        """
        point, problem = self._at(params)[0], self._task.problem
        allowed = ((problem.lower <= point) & (point <= problem.upper)).all()
        return bool(allowed) and self.statistic(params) <= self.threshold

    def selectivity(self, params: Any, truth: Any = None, variance: float | None = None) -> float:
        """Booker's scale factor (equation 153): how well the region tells a false value.

        Parameters
        ----------
        params
            The false value: a dict, in which fixed parameters may be left out, or a sequence.
        truth, variance
            The true parameters and the noise's variance. By default they are the fit's.

        Returns
        -------
        float
            It is 1 at the truth, and the smaller it is, the more surely the region excludes
            `params`.
        """
        _, false_mean, basis = self._at(params)
        true_mean = self._at(self._estimate if truth is None else truth)[1]
        m, rest = self.degrees
        if variance is None:
            residuals = self._task.problem.y * self._root - self._at(self._estimate)[1]
            degrees = max(m + rest - self._task.n_free, 1)
            variance = self._task.problem.scale or float(residuals @ residuals) / degrees or TINY
        elif not variance > 0:
            raise ValueError(f"variance must be positive, not {variance!r}")
        within, outside = _split(true_mean - false_mean, basis)
        return (variance + outside / rest) / (variance + within / m)


def _require_known_weights(task: Task, method: str, robust: bool) -> None:
    if robust:
        cause = "robust=True sets them from the residuals"
    elif task.problem.law is not None:
        cause = f"variance={task.law.law!r} makes them depend on the estimates"
    elif task.problem.n_sensors > 1 and method != "wls" and not task.problem.scale:
        cause = "the sensors' variances are estimated"
    else:
        return
    raise ValueError(
        f"a region is exact only for normal errors with known weights, but {cause}; "
        "pass known weights as w=, or use bootstrap()"
    )


def _split(vector: Floats, basis: Floats) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        within = basis.T @ vector
        outside = vector - basis @ within
        return float(within @ within), float(outside @ outside)


def _orthonormal(columns: Floats, full_rank: bool) -> Floats:
    sizes = np.abs(columns).max(axis=0, initial=0.0)
    basis, singular, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    if full_rank and len(singular) and singular[-1] <= 1e-12 * singular[0]:
        raise ValueError(f"the basis needs {columns.shape[1]} independent columns on these rows")
    return basis


def _polynomials(task: Task) -> Floats:
    """Lagrange's m polynomials span all those of degree below m, whatever their nodes."""
    if len(task.mean.inputs) != 1 or getattr(task.mean, "parts", None):
        raise ValueError(
            f"basis='lagrange' needs one formula with one input, not {task.mean}; "
            "use basis='jacobian', or pass an array such as np.vander(x, m)"
        )
    x = task.problem.columns[0]
    centred = (x - x.min()) / (np.ptp(x) or 1.0) * 2 - 1
    return np.polynomial.chebyshev.chebvander(centred, max(task.n_free - 1, 0))


def _given(task: Task, basis: Any) -> Floats:
    columns, used = as_array(basis), task.rows.used
    if columns.ndim != 2 or len(columns) not in (len(used), used.sum()):
        raise ValueError(
            f"basis must be 'jacobian', 'lagrange' or an array of {len(used)} rows by m columns, "
            f"not shape {columns.shape}"
        )
    columns = columns[used] if len(columns) == len(used) else columns
    if columns.dtype.kind not in "fiub" or not np.isfinite(columns).all():
        raise ValueError("basis must hold finite numbers in every row that the fit used")
    return columns.astype(np.float64)
