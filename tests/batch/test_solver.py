"""The array-level entry, on simulated data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from online_rwls.batch.problem import solver
from online_rwls.batch.problem.covariance import from_root
from online_rwls.model.formula import Formula

MEAN = Formula("a*exp(-b*x)").tape(["x", "a", "b"], ["a", "b"])
LAW = Formula("mu**k").tape(["x", "mu", "k"], ["mu", "k"])
START = np.array([4.0, 1.0, 1.0])


def problem(n=60, seed=0):
    rng = np.random.default_rng(seed)
    x, codes = rng.uniform(0, 4, n), np.arange(n) % 2
    y = 5 * np.exp(-0.7 * x) * rng.normal(1, 0.03 + 0.05 * codes)
    limits = np.full(3, np.inf)
    return solver.Problem(MEAN, x[None], y, np.ones(n), np.ones(n), codes, 2, -limits, limits, LAW)


@given(st.integers(0, 1000))
def test_a_frequency_repeats_its_row_and_zero_hides_it(seed):
    base = problem(seed=seed)
    counts = np.random.default_rng(seed).integers(0, 4, 60)
    rows = np.arange(60).repeat(counts)
    repeated = base._replace(
        columns=base.columns[0, rows][None],
        **{name: getattr(base, name)[rows] for name in ("y", "w", "frequency", "codes")},
    )
    base.y[counts == 0] = base.columns[0, counts == 0] = base.w[counts == 0] = np.nan
    found, wanted = (
        solver.solve(p, START) for p in (base._replace(frequency=counts * 1.0), repeated)
    )
    assert found.converged
    assert_allclose(found.estimates, wanted.estimates, rtol=1e-7)
    assert_allclose(
        from_root(*found.covariance_root()),
        from_root(*wanted.covariance_root()),
        rtol=1e-5,
        atol=1e-12,
    )


def test_a_summary_adds_the_documented_terms():
    base, rng = problem(), np.random.default_rng(0)
    anchor, factor = np.array([5.0, 0.7, 2.0]), np.triu(rng.normal(size=(3, 3))) * 9
    counts, squares, slopes = np.array([30.0, 5]), np.array([0.05, 0.04]), rng.normal(size=(2, 3))
    summary = solver.Summary(np.c_[factor, factor @ anchor], counts, squares, slopes, anchor)

    def objective(at):
        mean, old = at[0] * np.exp(-at[1] * base.columns[0]), at[3:] + slopes @ (at[:3] - anchor)
        variance = np.exp(at[3:])[base.codes] * mean ** at[2]
        held = np.sum(np.log(variance) + (base.y - mean) ** 2 / variance)
        return (
            held + np.sum((factor @ (at[:3] - anchor)) ** 2) + counts @ old + squares @ np.exp(-old)
        )

    found = solver.solve(base._replace(summary=summary), START)
    peer = optimize.minimize(objective, [*anchor, -6, -5], jac="3-point")
    assert_allclose([*found.estimates, *np.log(found.sensor_variances)], peer.x, rtol=1e-5)


def test_a_sensor_without_rows_has_no_variance_and_no_effect():
    found, wanted = (
        solver.solve(problem()._replace(n_sensors=3), START),
        solver.solve(problem(), START),
    )
    assert np.isnan(found.sensor_variances[2])
    assert_allclose(found.estimates, wanted.estimates)


@pytest.mark.parametrize("damping", [solver.UNDAMPED, solver.BY_EFFECT, solver.BY_SIZE])
def test_every_step_lowers_the_objective_within_the_bounds(damping):
    bounded = problem()._replace(upper=np.array([9, 0.6, 9.0]))
    found = solver.solve(bounded, START, 2000, damping=damping)
    objectives = [solver.solve(bounded, point, 0).objective for point in found.path]
    assert found.converged
    assert (np.diff(objectives) < 1e-9).all()
    assert found.path[:, 1].max() == found.estimates[1] == 0.6


def test_failures_are_statuses():
    assert solver.solve(problem(), np.array([-1, 1, 0.5])).status == solver.UNDEFINED
    assert solver.solve(problem(), np.full(3, np.nan)).status == solver.UNDEFINED
    capped = solver.solve(problem(), START, max_steps=2)
    assert (capped.status, len(capped.path)) == (solver.EXHAUSTED, 3)
    assert np.isinf(from_root(*solver.solve(problem(0), START).covariance_root()).diagonal()).all()
