"""Many keys and long streams: speed and memory. All data are simulated."""

import gc
import tracemalloc
from functools import partial
from importlib.util import find_spec

import numpy as np
import polars as pl
from river import linear_model

import online_rwls as rw
from benchmarks.stream import as_dicts, as_frame, names, polars_online, run, simulate
from benchmarks.timing import best_times, print_table
from online_rwls.variance import Power


def speeds_over(n_keys):
    X, y = simulate(1_000_000, 10)
    key = np.random.default_rng(1).integers(n_keys, size=len(y))
    text = pl.Series([f"device-{number:05}" for number in key])
    contenders = {"one RecursiveWLS, no keys": partial(run, rw.RecursiveWLS, X, y)}
    if find_spec("polars_online"):
        for name, labels in {"polars-online": pl.Series(key), "polars-online, text": text}.items():
            frame = as_frame(X, y).with_columns(key=labels)
            contenders[name] = partial(polars_online, frame, names(X), group="key")
    for name, model, labels in [
        ("Fleet(RecursiveWLS())", rw.RecursiveWLS(), key),
        ("the same, polars text", rw.RecursiveWLS(), text),
        ("the same, Arrow text", rw.RecursiveWLS(), text.to_arrow()),
        (
            "the same, pandas categorical text",
            rw.RecursiveWLS(),
            text.to_pandas().astype("category"),
        ),
        ("the same, text as Python strings", rw.RecursiveWLS(), text.to_numpy()),
        ("Fleet(RWLS()), polars text", rw.RWLS(), text),
        ("Fleet(RWLS(guard=False)), polars text", rw.RWLS(guard=False), text),
    ]:
        contenders[name] = partial(run, partial(rw.Fleet, model), X, y, key=labels)
    times, column = best_times(contenders), {}
    for name, took in times.items():
        peer = times.get("polars-online, text" if "text" in name else "polars-online", np.nan)
        column[name] = f"{took / len(y) * 1e9:,.0f} ({peer / took:.1f}×)"
    return column


def fleet_speed():
    many, few = speeds_over(10_000), speeds_over(100)
    title = "A million rows over interleaved keys, 10 features: ns a row, speed over polars-online"
    print_table(title, ("", "10,000 keys", "100 keys"), [(k, many[k], few[k]) for k in many])


def held_by(build):
    """The bytes that stay allocated for what `build` returns, and the thing itself."""
    build()  # compiles and imports
    gc.collect()
    tracemalloc.start()
    built = build()
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return held, built


def fleet_memory():
    X, y = simulate(300_000, 10)

    def ours(model, n_keys):
        fleet = rw.Fleet(model)
        fleet.learn_many(X, y, key=np.arange(len(y)) % n_keys)
        return fleet

    def rivers():
        models = {key: linear_model.BayesianLinearRegression() for key in range(5000)}
        for model, (x, reading) in zip(models.values(), as_dicts(X[:5000], y[:5000]), strict=True):
            model.learn_one(x, reading)
        return models

    held, fleet = held_by(partial(ours, rw.RecursiveWLS(), 100_000))
    raw = fleet[0]._state.memory.nbytes
    sizes = {
        "one RecursiveWLS's raw state": raw,
        "Fleet(RecursiveWLS()) of 100,000 keys": held / 100_000,
        **{
            f"Fleet(RWLS()), {len(y) // n:,} rows a key": held_by(partial(ours, rw.RWLS(), n))[0]
            / n
            for n in (30_000, 3000, 300)
        },
        "a dict of river BayesianLinearRegression": held_by(rivers)[0] / 5000,
    }
    rows = [(name, f"{size:,.0f}", f"{size / raw:.2f}") for name, size in sizes.items()]
    print_table("Memory for each key, 10 features", ("", "bytes", "over the raw state"), rows)


def stream_memory():
    X, y = simulate(100_000, 3)
    sensor, start = np.arange(len(y)) % 10, dict.fromkeys("abcd", 1.0)

    def stream(model, passes):
        model = model.clone()
        for _ in range(passes):
            model.learn_many(X, y, sensor=sensor if hasattr(model, "refit_every") else None)
        return model

    rows = []
    for model in (
        rw.RecursiveWLS(),
        rw.RWLS(),
        rw.RelativeWeighting(),
        rw.ExtendedLS("a + b*`0` + c*`1` + d*`2`", start, Power(2)),
    ):
        sizes = (held_by(partial(stream, model, passes))[0] for passes in (1, 10, 20))
        rows.append((str(model), *(f"{size:,}" for size in sizes)))
    title = "Bytes held by a model of 3 features"
    print_table(title, ("", "100,000 rows", "1,000,000", "2,000,000"), rows)


if __name__ == "__main__":
    fleet_speed()
    fleet_memory()
    stream_memory()
