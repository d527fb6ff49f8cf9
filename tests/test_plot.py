import io
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path

import online_rwls as rw
from online_rwls import plot


def simulated(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 10, n)
    return {"x": x}, (1 + 2 * x) * rng.normal(1, 0.05, n)


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def titles(figure):
    figure.savefig(io.BytesIO(), format="svg")
    return " | ".join(ax.get_title("left") + ax.get_title() for ax in figure.axes)


@settings(max_examples=3)
@given(st.lists(st.integers(0, 900), max_size=4))
def test_the_history_is_the_models_own_run_in_any_chunks(cuts):
    (X, y), history = simulated(900), plot.History(rw.RWLS(), max_points=100)
    y[501] = 1e6
    for rows in np.split(np.arange(900), sorted(cuts)):
        trace = history.run({"x": X["x"][rows]}, y[rows])
    expected = rw.RWLS().run(X, y, level=0.9)
    np.testing.assert_array_equal(trace.upper, expected.upper[rows])
    np.testing.assert_array_equal(history._track.sample["prediction"], expected.prediction[::16])
    assert [estimate.row + 1 for estimate in history._estimates] == list(range(8, 900, 8))
    assert 501 in history._track.outliers["row"]


@pytest.fixture(scope="module")
def long_history():
    (X, y), history = simulated(50_000), plot.History(rw.RWLS(robust=True), max_points=1000)
    y[33_333] = 1e12
    history.run(X, y)
    return history


def test_a_long_stream_is_thinned_but_keeps_its_spike(long_history):
    ax = plot.readings(long_history).axes[0]
    assert 500 <= len(drawn(ax, "reading")[0]) <= 1000
    assert 33_334 in drawn(ax, "|z| > 5")[0]
    assert ax.get_ylim()[1] < 30


def test_the_drawn_law_and_spread_are_the_simulated_noise(long_history):
    ax = plot.noise(long_history).axes[0]
    mean, std = drawn(ax, "the model's noise law")
    np.testing.assert_allclose(std, 0.05 * mean, rtol=0.1)
    mean, std = drawn(ax, "their standard deviation")
    np.testing.assert_allclose(std, 0.05 * np.array(mean), rtol=0.35)


def test_a_parameters_path_ends_at_the_estimate(long_history):
    ends = [ax.lines[0].get_ydata()[-1] for ax in plot.parameters(long_history).axes]
    assert ends == list(long_history.model.params.values())


def test_names_are_never_mathematics():
    (X, y), odd = simulated(100), r"$\frac{$"
    history = plot.History(rw.RelativeWeighting(half_life=timedelta(days=1)))
    t = np.datetime64("2024-03-01") + np.arange(100) * np.timedelta64(1, "h")
    history.run({odd: X["x"]}, y, t=t, sensor=[odd, "b"] * 50)
    figure = plot.report(history, name=odd)
    assert "Noise by sensor" in titles(figure)
    bars = [bar.get_width() ** 2 for bar in figure.axes[-1].patches]
    assert bars == pytest.approx(sorted(history.model.sensor_variances.values()))


def test_a_year_is_drawn_as_daily_means_of_every_row():
    (X, y), history = simulated(8760), plot.History(rw.RWLS(), max_points=100)
    t = np.datetime64("2025-01-01") + np.arange(8760) * np.timedelta64(1, "h")
    y[-240:] += 3
    traces = [history.run({"x": X["x"][s]}, y[s], t=t[s]) for s in np.split(np.arange(8760), [999])]
    errors = y - np.concatenate([trace.prediction for trace in traces])
    _, means = drawn(plot.readings(history).axes[0], "mean reading")
    np.testing.assert_allclose(means[1:], y.reshape(365, 24).mean(axis=1)[1:])
    _, bias = drawn(plot.errors(history).axes[0], "mean over 1 day")
    np.testing.assert_allclose(bias[1:], errors.reshape(365, 24).mean(axis=1)[1:], atol=1e-9)
    prediction, reading = drawn(plot.agreement(history).axes[0], "rows")
    np.testing.assert_allclose(reading - prediction, errors[128::128])


def test_a_stray_time_does_not_stretch_the_axis():
    (X, y), history, t = simulated(300), plot.History(rw.RWLS()), np.arange(300.0)
    t[100] = 4e9
    history.run(X, y, t=t)
    assert plot.errors(history).axes[0].get_xlim()[1] < 310


DAYS = [datetime(2024, 1, day, tzinfo=UTC) for day in range(1, 21)]
TIMES = {
    "dates": lambda: [day.date() for day in DAYS],
    "numpy's": lambda: [np.datetime64(day.date()) for day in DAYS],
    "pandas": lambda: pytest.importorskip("pandas").Series(DAYS),
    "polars": lambda: pytest.importorskip("polars").Series(DAYS),
    "Arrow": lambda: pytest.importorskip("pyarrow").array(DAYS),
}


@pytest.mark.parametrize("kind", TIMES)
def test_a_history_takes_times_as_its_model_does(kind):
    (X, y), t = simulated(len(DAYS)), TIMES[kind]()
    model = rw.RWLS(half_life=timedelta(days=9))
    history = plot.History(model.clone())
    history.run(X, y, t=t), model.run(X, y, t=t)
    assert rw.dumps(history.model) == rw.dumps(model)
    assert plot.readings(history).axes[0].get_xlabel() == "2024-01-01 to 2024-01-20"


def test_a_fleets_overview_puts_the_faulty_key_first():
    (X, y), keys = simulated(6400), np.arange(6400) % 32
    y[keys == 7] += np.linspace(0, 20, 200)
    history = plot.History(rw.Fleet(rw.RWLS()), max_points=400)
    trace = history.run(X, y, key=keys)
    ax = plot.fleet(history).axes[5]
    scored = (keys == 7) & np.isfinite(trace.upper)
    assert ax.get_yticklabels()[0].get_text() == "7"
    assert ax.lines[0].get_xdata()[0] == pytest.approx(
        np.mean((y - trace.prediction)[scored] ** 2) ** 0.5
    )
    assert len(set(history._whole.sample["row"] % 32)) == 32  # even spacing would show two keys


@pytest.mark.slow
def test_a_fleet_shows_one_key():
    (X, y), keys = simulated(100), np.array(["a", "b"] * 50)
    history = plot.History(rw.Fleet(rw.Bootstrap(rw.RWLS(), 10, seed=0)), key="b")
    history.run(X, y, key=keys)
    figure = plot.report(history)
    assert "of b, one of 2 keys" in titles(figure)
    np.testing.assert_array_equal(drawn(figure.axes[0], "reading")[1], y[1::2])


@pytest.mark.slow
@pytest.mark.parametrize("y", [[], [np.nan] * 3, [2.0] * 20])
def test_a_history_with_little_in_it_still_draws(y):
    history = plot.History(rw.RWLS())
    history.run({"x": np.zeros(len(y))}, y)
    assert "Spread" in titles(plot.report(history))


@pytest.mark.parametrize("formula", ["a + b*x", "a + b*x + c*x^2"])
def test_for_a_linear_mean_the_exact_region_is_the_ellipse(formula):
    X, y = simulated(12)
    result = rw.fit(formula, X, y)
    ax = plot.fit(result, pair=("a", "b")).axes[2]
    ellipse, centre = (
        np.column_stack(drawn(ax, "asymptotic")),
        [result.params[name] for name in "ab"],
    )
    exact = Path(ax.collections[0].get_paths()[0].vertices)
    assert exact.contains_points(centre + 0.97 * (ellipse - centre)).all()
    assert not exact.contains_points(centre + 1.03 * (ellipse - centre)).any()


@pytest.mark.slow
def test_a_fit_without_an_exact_region_says_why():
    X, y = simulated(40)
    figure = plot.fit(rw.fit("a + b*x", X, y, sensor=["p", "q"] * 20))
    assert "Noise by sensor" in titles(figure)
    assert "weights are estimated" in titles(figure)


def test_wrong_arguments_are_named():
    with pytest.raises(TypeError, match="History"):
        plot.report(rw.RWLS())
    with pytest.raises(TypeError, match="not of a Fleet"):
        plot.fleet(plot.History(rw.RWLS()))
    with pytest.raises(TypeError, match="does not tell sensors apart"):
        plot.sensors(rw.RWLS())
    with pytest.raises(ValueError, match="two of the parameters"):
        plot.fit(rw.fit("a + b*x", *simulated(9)), pair=("a", "z"))


@pytest.mark.slow
def test_the_report_says_what_it_shows_and_its_panels_line_up():
    (X, y), history = simulated(744), plot.History(rw.RWLS())
    t = np.datetime64("2019-08-01") + np.arange(744) * np.timedelta64(1, "h")
    X["x"][-100:], raw = np.nan, 3 * y + 1
    trace = history.run(X, y, t=t, ahead=timedelta(days=1), raw=raw)
    figure, scored = plot.report(history), np.isfinite(trace.upper)
    rmse = np.mean((y - trace.prediction)[scored] ** 2) ** 0.5
    assert figure.get_suptitle().startswith(f"RWLS: backtest, 1 day ahead\nRMSE {rmse:.4g},")
    assert "Before calibration: R² 1.000" in titles(figure)
    by_title = {ax.get_title("left").split(" ")[0]: ax for ax in figure.axes}
    upper, lower = (by_title[name].get_window_extent() for name in ("Readings", "Errors"))
    assert upper.intervalx == pytest.approx(lower.intervalx)
    assert by_title["Errors"].get_xlabel() == "2019-08-01 to 2019-08-31"
    assert drawn(by_title["Before"], "slope 3, offset 1")
    assert np.isfinite(drawn(by_title["The"], "prediction")[1]).all()


def test_the_ellipse_shows_the_gain():
    X, y = simulated(60)
    X["T"] = np.random.default_rng(1).normal(300, 1, 60)  # nearly the intercept again
    ax = plot.fit(rw.fit("a + gain*x + c*T", X, y)).axes[2]
    assert "gain" in (ax.get_xlabel(), ax.get_ylabel())


@pytest.mark.parametrize("n", [300, 5000])
def test_the_band_of_skewed_errors_is_drawn_lopsided(n):
    history = plot.History(rw.RecursiveWLS())
    history.run({}, np.random.default_rng(0).exponential(size=n))
    heights = plot.errors(history).axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert np.median(heights[heights > 0]) > -1.3 * np.median(heights[heights < 0])
