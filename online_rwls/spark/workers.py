"""The functions that Spark calls on its executors."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from online_rwls.persist.container import dumps, loads
from online_rwls.spark.inputs import LabelType
from online_rwls.spark.job import Job, shard
from online_rwls.spark.learning import RESULTS, Group

# Checkpoints hold this schema, and Spark cannot resume one with another.
STATE = "model binary, columns string"


def run_stored(
    job: Job, label_type: LabelType, level: float, key: Any, chunks: Iterable[Any], state: Any
) -> Iterator[Any]:
    """One key's or one bucket's rows of one batch, through its entry in the state store."""
    import pandas as pd

    if state.exists:
        saved, columns = state.get
        job.check_resumes(model := loads(saved), json.loads(columns))
    else:
        model = job.new_entry()
    tables = list(chunks)  # any chunk may hold the earliest row
    table = tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
    answer = _answer(job, label_type, level, model, table)
    if state.exists or model.n_seen:  # garbled rows alone must not fill the store
        state.update((dumps(model), json.dumps(job.columns)))
    yield answer


def run_fresh(job: Job, label_type: LabelType, level: float, table: Any) -> Any:
    """All of one key's or one bucket's rows, through new models."""
    return _answer(job, label_type, level, job.new_entry(), table)


def _answer(job: Job, label_type: LabelType, level: float, model: Any, table: Any) -> Any:
    import pandas as pd

    group = Group(job, label_type, level, table)
    if job.buckets is None:
        group.learn(model)
    else:
        group.learn_by_key(model)
    results = dict(zip(RESULTS, group.results, strict=True))
    texts = dict(zip(job.texts, (group.problems, group.alarms), strict=False))
    return pd.DataFrame({"row": table["row"].array, **results, **texts})


def learn_partition(job: Job, label_type: LabelType, chunks: Iterable[Any]) -> Iterator[Any]:
    """One partition's model, and the first problem that it met."""
    import pandas as pd
    from pyspark import TaskContext

    task = TaskContext.get()
    assert task is not None
    model, problem = shard(loads(job.blank), task.partitionId()), None
    for table in filter(len, chunks):
        group = Group(job, label_type, None, table)
        group.learn(model)
        problem = problem or next(filter(None, group.problems), None)
    yield pd.DataFrame({"model": [dumps(model)], "problem": [problem]})
