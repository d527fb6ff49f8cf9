"""What a key and a row cost on Spark, beside a local Fleet, and how large a key's state is.

Run with `python -m benchmarks.spark`. Spark runs on loopback with one task slot, on simulated rows.
"""

from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import online_rwls as rw
from benchmarks.timing import best_times, print_table
from tests.spark_support import deliver, start_spark

FEATURES = ["x0", "x1", "x2"]
BATCHES = 6  # the first makes the models, and is not counted
GROWN = 300  # rows that it gives each key, so that the states are as large as they get
BATCH_SECONDS = 10**8  # more than any batch has rows, so that time runs on from one to the next
# The keys and the rows in a batch, and the buckets. Each three settle the three costs.
Shape = tuple[int, int, int | None]
BY_KEY: list[Shape] = [(10, 10, None), (1000, 1000, None), (10, 100_000, None)]
BY_BUCKET: list[Shape] = [(10, 10, 1), (20_000, 20_000, 20), (10, 100_000, 10)]


def readings(keys: int, n: int, batch: int, features: list[str] = FEATURES) -> pd.DataFrame:
    rng = np.random.default_rng(batch)
    X = rng.uniform(1, 10, (n, len(features)))
    y = X.sum(axis=1) * rng.normal(1, 0.05, n)
    table = pd.DataFrame(X, columns=features)
    return table.assign(y=y, device=np.arange(n) % keys, t=batch * BATCH_SECONDS + np.arange(n))


def first_batch(keys: int) -> pd.DataFrame:
    return readings(keys, keys * GROWN, 0)


def state_sizes() -> None:
    rows: dict[str, list[str]] = {}
    for p in (1, 3, 10):
        names = [f"x{j}" for j in range(p)]
        formula = " + ".join(["a", *(f"b{name}*{name}" for name in names)])
        models = {
            "`RecursiveWLS()`": rw.RecursiveWLS(),
            "`RWLS()`": rw.RWLS(),
            "`RWLS(half_life=1000)`": rw.RWLS(half_life=1000),
            "`RWLS(robust=True)`": rw.RWLS(robust=True),
            "`AdaptiveRWLS()`": rw.AdaptiveRWLS(),
            "`FlexibleRWLS()`": rw.FlexibleRWLS(),
            "`Monitor(AdaptiveRWLS())`": rw.Monitor(),
            "`RelativeWeighting()`, 3 sensors": rw.RelativeWeighting(),
            "`ExtendedLS(formula)`": rw.ExtendedLS(formula),
            "`ExtendedLS(formula, buffer_size=200)`": rw.ExtendedLS(formula, buffer_size=200),
            "`Bootstrap(RWLS())`": rw.Bootstrap(rw.RWLS(), seed=0),
        }
        table = readings(3, 5000, 0, names)
        for label, model in models.items():
            sensor = table["device"] if isinstance(model, rw.RelativeWeighting) else None
            model.learn_many(table[names], table["y"], sensor=sensor)
            rows.setdefault(label, [label]).append(f"{len(rw.dumps(model)):,}")
    header = ["Bytes after 5,000 rows", "1 feature", "3 features", "10 features"]
    print_table("State per key", header, rows.values())


def spark_seconds(spark, folder: Path, keys: int, n: int, buckets: int | None) -> float:
    """The median time of a batch, from Parquet to Parquet with a checkpoint."""
    folder.mkdir(parents=True)
    deliver(first_batch(keys), folder / "in", 0)
    for batch in range(1, BATCHES):
        deliver(readings(keys, n, batch), folder / "in", batch)
    source = spark.readStream.schema(spark.read.parquet(str(folder / "in")).schema)
    stream = source.option("maxFilesPerTrigger", 1).parquet(str(folder / "in"))
    columns = {"target": "y", "features": FEATURES, "key": "device", "time": "t"}
    scored = rw.spark.run(rw.RWLS(), stream, **columns, buckets=buckets)
    sink = scored.writeStream.trigger(availableNow=True)
    query = sink.start(str(folder / "out"), checkpointLocation=str(folder / "checkpoint"))
    query.awaitTermination()
    took = [batch.durationMs["triggerExecution"] for batch in query.recentProgress]
    return median(took[1:BATCHES]) / 1000


def fleet_seconds(keys: int, n: int) -> float:
    fleet, past, table = rw.Fleet(rw.RWLS()), first_batch(keys), readings(keys, n, 1)
    fleet.learn_many(past[FEATURES], past["y"], key=past["device"])
    X, y, key = table[FEATURES], table["y"], table["device"]
    return best_times({"run": lambda: fleet.run(X, y, level=0.9, key=key)})["run"]


def costs(shapes: list[Shape], seconds: list[float]) -> list[str]:
    """Solve: seconds = a cost per batch + a cost per key + a cost per row."""
    batch, key, row = np.linalg.solve([(1, keys, n) for keys, n, _ in shapes], seconds)
    return [f"{batch * 1e3:,.1f} ms", f"{key * 1e6:,.1f} µs", f"{row * 1e6:,.2f} µs"]


def main() -> None:
    state_sizes()
    rows = []
    with TemporaryDirectory() as folder:
        spark = start_spark("local[1]", folder, **{"spark.sql.shuffle.partitions": "1"})
        try:
            for name, shapes in {"Spark": BY_KEY, "Spark, 1,000 keys a bucket": BY_BUCKET}.items():
                work = Path(folder, str(len(rows)))
                spark_seconds(spark, work / "warm-up", 10, 10_000, shapes[0][2])
                took = [spark_seconds(spark, work / str(i), *one) for i, one in enumerate(shapes)]
                rows.append([name, *costs(shapes, took)])
        finally:
            spark.stop()
    local = [fleet_seconds(keys, n) for keys, n, _ in BY_BUCKET]
    header = ["`RWLS()`, 3 features", "Per batch", "Per key in a batch", "Per row"]
    print_table("Cost", header, [*rows, ["`Fleet.run`", *costs(BY_BUCKET, local)]])


if __name__ == "__main__":
    main()
