"""Weights that are revised, beside batch fits of the same simulated rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import online_rwls as rw
from online_rwls.variance import Combined, Power
from tests.learned_laws import STREAMS, score
from tests.stream.support import covers, design, values, weighted_fit

UNREVISED = rw.RWLS(guard=False)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("parabola, variance ∝ mean, 200 rows", 1.12),
        ("parabola, variance ∝ mean², 200 rows", 1.12),
        ("parabola, variance ∝ mean², 2,000 rows", 1.12),
        ("rising", 1.12),
        ("falling", 1.12),
        ("cyclic", 1.12),
        ("heavy-tailed", 1.12),
        ("narrow start", 1.3),
    ],
)
def test_a_learned_law_is_nearly_as_good_as_the_true_weights(name, limit):
    found = score(rw.RWLS(), name, 2000 if "200 rows" in name else 1000)
    assert found.error < limit < found.ordinary
    assert ((found.coverage > 0.92) & (found.coverage < 0.97)).all()


@pytest.mark.parametrize("name", ["parabola, variance ∝ mean², 200 rows", "rising"])
def test_weights_that_are_never_revised_miss_that(name):
    assert score(UNREVISED, name, 200).error > 1.3


@pytest.mark.parametrize("name", [name for name in STREAMS if "constant" in name])
@pytest.mark.parametrize("law", [None, Combined()])
def test_constant_noise_costs_next_to_nothing(name, law):
    assert score(rw.RWLS(law), name).error < 1.03


@pytest.mark.parametrize(
    "model", [rw.RWLS(), rw.RWLS(Power(2)), rw.RelativeWeighting(Power(2))], ids=str
)
def test_a_warm_up_does_not_capture_the_fit(model):
    found = score(model, "warm-up", 200)
    assert found.error < 2 * found.ordinary


def test_a_dilution_series_from_the_top():
    assert (score(rw.RWLS(), "dilution series", 2000).coverage > 0.88).all()


@pytest.mark.parametrize("name", ["rising", "falling", "parabola, variance ∝ mean², 200 rows"])
@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (rw.RWLS(Power(2)), 1.02),
        (rw.RWLS("mu**2"), 1.02),
        (rw.RelativeWeighting(Power(2)), 1.02),
        (rw.RelativeWeighting(Power()), 1.12),
    ],
    ids=["given", "formula", "sensors", "sensors, learned"],
)
def test_other_laws_are_revised_too(model, limit, name):
    assert score(model, name, 200).error < limit


def proportional(seed, n):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 20, n)
    return rng, {"x": x}, (2 + 3 * x) * rng.normal(1, 0.05, n)


@given(
    st.integers(0, 999), st.integers(20, 900), st.sampled_from([None, 100]), st.sampled_from([1, 2])
)
def test_a_refit_is_the_batch_fit_at_its_own_weights(seed, n, half_life, exponent):
    (_, X, y), model = proportional(seed, n), rw.RWLS(Power(exponent), half_life=half_life)
    model.learn_many(X, y)
    model.refit()
    A, kept = design(X), 0.5 ** (np.arange(n)[::-1] / (half_life or np.inf))
    w = model.predict_many(X) ** -float(exponent)
    expected, inverse = weighted_fit(A, y, kept * w), np.linalg.inv(A.T * kept * w @ A)
    middle = A.T * kept**2 * w @ A
    scale = kept * w @ (y - A @ expected) ** 2 / (kept.sum() - np.trace(inverse @ middle))
    errors = np.sqrt(scale * np.diag(inverse @ middle @ inverse))
    assert (np.abs(values(model.params) - expected) < 0.05 * errors).all()
    assert values(model.stderr) == pytest.approx(errors, rel=0.02)


@pytest.mark.parametrize("model", [rw.RWLS(half_life=300), rw.RWLS("a + b*mu**2 + c*x")], ids=str)
def test_one_refit_converges_under_a_law_that_is_learned_row_by_row(model):
    rng, model = np.random.default_rng(0), model.clone()
    x = rng.uniform(0, 10, 700)
    model.learn_many({"x": x}, (0.2 + 2 * x) * rng.normal(1, 0.2, 700))
    model.refit()
    first = model.params
    model.refit()
    assert model.params == pytest.approx(first, rel=1e-9)


def test_a_law_of_the_inputs_alone_gives_known_weights():
    (_, X, y), model = proportional(0, 1000), rw.RWLS("1 + x**2")
    model.learn_many(X, y)
    expected = weighted_fit(design(X), y, 1 / (1 + X["x"] ** 2))
    assert values(model.params) == pytest.approx(expected, rel=1e-10)


def test_sensors_under_a_law_end_at_the_batch_fit():
    rng, X, _ = proportional(1, 3000)
    sensor = rng.choice(["fine", "coarse"], 3000)
    y = (2 + 3 * X["x"]) * rng.normal(1, np.where(sensor == "fine", 0.01, 0.1))
    model = rw.RelativeWeighting(Power())
    model.learn_many(X, y, sensor=sensor)
    model.refit()
    batch = rw.fit("a + b*x", X, y, sensor=sensor, variance=Power(), method="irls")
    assert (np.abs(values(model.params) - values(batch.params)) < 0.2 * values(batch.stderr)).all()
    assert model.variance_params == pytest.approx(batch.variance_params, abs=0.03)
    assert model.sensor_variances == pytest.approx(batch.sensor_variances, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rising", "falling"])
def test_a_bootstrap_covers_around_revised_weights(name):
    designs, y, _, truth = STREAMS[name](300)
    hits = []
    for seed, readings in enumerate(y):
        model = rw.Bootstrap(rw.RWLS(), 60, seed=seed)
        model.learn_many({"x": designs[0, :, 1]}, readings)
        hits.append(covers(model, truth))
    assert 0.92 < np.mean(hits) < 0.975


def test_a_key_with_three_features_is_small():
    model = rw.RWLS()
    model.learn_many(np.random.default_rng(0).normal(size=(5000, 3)), np.arange(5000))
    assert model._state.memory.nbytes < 11_800


@pytest.mark.parametrize("make", [rw.RecursiveWLS, rw.RWLS, rw.RelativeWeighting])
@pytest.mark.parametrize(("step", "n"), [(1e-4, 2000), (3e-5, 2000), (1e-3, 200_000)])
def test_unix_time_as_a_feature_loses_nothing(make, step, n):
    t, model = 1.7e9 + step * np.arange(n), make()
    y = 5 + 0.01 * np.arange(n) + np.random.default_rng(0).normal(0, 0.1, n)
    model.learn_many({"t": t, "stuck": np.zeros(n)} if n > 2000 else {"t": t}, y)
    slope = np.polyfit(t - t[0], y, 1)[0]
    assert abs(model.params["t"] - slope) < 0.15 * model.stderr["t"]
