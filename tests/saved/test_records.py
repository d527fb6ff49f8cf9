"""A record with a sound checksum and inconsistent content is refused before memory is taken."""

import copy
import math
import pickle
import re
import tracemalloc
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import online_rwls as rw
from online_rwls.stream.lifecycle import Lifecycle
from tests.saved.make import feed, models

NAMES, V1 = list(models()), Path(__file__).parent / "v1-25-rows"


@cache
def record(name, rows):
    feed(model := models()[name], 0, rows)
    return type(model), model.__getstate__()


def opened(kind, state):
    model = object.__new__(kind)
    model.__setstate__(state)
    return model


def fields(tree, path=()):
    """The path of every number and array in a record's blocks."""
    if isinstance(tree, float | np.ndarray):
        yield path
    elif isinstance(tree, dict | list):
        if isinstance(tree, dict) and "fields" in tree:
            yield from ((*path, name) for name in spans(tree))
        for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from fields(branch, (*path, key))


def spans(block):
    """Where each field of a block's record lies along its values, as the format describes it."""
    found, at = {}, 0
    for name, shape in re.findall(r"([\w.]+)(?:\[([\d,]+)\])?", block["fields"]):
        size = math.prod(map(int, shape.split(","))) if shape else 1
        found[name], at = slice(at, at + size), at + size
    assert at == block["values"].shape[-1]
    return found


def with_field_changed(block, name, change):
    """A change that does not fit among the values goes into the field's name or shape."""
    values, span = block["values"].copy(), spans(block)[name]
    new = change(values[..., span])
    if isinstance(new, np.ndarray) and new.size == values[..., span].size:
        values[..., span] = new.reshape(values[..., span].shape)
        return block | {"values": values}
    spelled = "" if new is None else "other" if isinstance(new, str) else f"{name}[{new.size},1]"
    words = (spelled if word.split("[")[0] == name else word for word in block["fields"].split())
    return block | {"fields": " ".join(filter(None, words))}


def changed(tree, path, change):
    """A copy with one field changed, or removed if the change gives None."""
    if isinstance(tree, dict) and "fields" in tree and path[0] not in tree:
        return with_field_changed(tree, path[0], change)
    tree = copy.copy(tree)
    new = changed(tree[path[0]], path[1:], change) if path[1:] else change(tree[path[0]])
    if new is None:
        del tree[path[0]]
    else:
        tree[path[0]] = new
    return tree


def with_value(value, at=0):
    def change(field):
        if isinstance(field, float):
            return float(value)
        field = field.astype(float)
        if not field.size:
            return np.array([value], float)
        field.flat[at % field.size] = value
        return field

    return change


FAULTS = {
    "missing": lambda field: None,
    "text": lambda field: "1",
    "reshaped": lambda field: np.append(field, 0.0),
    "NaN": with_value(np.nan),
}


@pytest.mark.parametrize("rows", [12, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NAMES)
def test_every_field_of_every_block_is_checked(name, rows):
    kind, state = record(name, rows)
    paths = list(fields(state["learned"], ("learned",)))
    assert len(paths) > 30
    for i, path in enumerate(paths):
        for fault in list(FAULTS.values())[i % 3 :: 3] if rows == 12 else FAULTS.values():
            with pytest.raises(ValueError, match="malformed"):
                opened(kind, changed(state, path, fault))


def v1_record(name):
    """The record in a pickle of format 1, as `__setstate__` is given it."""
    found, original = [], Lifecycle.__setstate__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Lifecycle, "__setstate__", lambda m, s: (found.append(s), original(m, s)))
        model = pickle.loads((V1 / f"{name}.pickle").read_bytes())
    return type(model), found[-1]


def refused_or_sound(kind, state):
    try:
        model = opened(kind, state)
    except ValueError:
        return
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        before = model.n_seen + model.n_skipped
        feed(model, 150, 30)
        assert model.n_seen + model.n_skipped == pytest.approx(before + 30)
        assert model.summary()


VALUES = st.sampled_from([-1.0, 0.0, 0.5, 1.0, 2.0, 3.0, 27.0, 74.0, 1e6, 1e13, 1e300, np.inf])


@pytest.mark.parametrize("examples", [12, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NAMES)
def test_any_value_in_any_field_is_refused_or_harmless(name, examples):
    records = [record(name, 12), record(name, 150)] + [
        v1_record(name) for _ in V1.glob(f"{name}.pickle")
    ]

    @settings(max_examples=examples)
    @given(st.sampled_from(records), st.randoms(use_true_random=False), VALUES)
    def check(chosen, random, value):
        kind, state = chosen
        path = random.choice(list(fields(state["learned"], ("learned",))))
        refused_or_sound(kind, changed(state, path, with_value(value, random.randrange(10**4))))

    check()


SENSORS = ("learned", "blocks", "sensors")


@pytest.mark.parametrize(
    ("name", "path", "value", "cause"),
    [
        ("RelativeWeighting", (*SENSORS, "count"), 1e13, "count of sensors"),
        ("RelativeWeighting", (*SENSORS, "items", "rows"), np.array([0.0, 4.0]), "no rows"),
        ("RelativeWeighting", (*SENSORS, "items", "number"), np.ones(2), "twice"),
        ("RelativeWeighting", (*SENSORS, "items", "number"), np.array([1.0, 3.0]), "no label"),
        ("RelativeWeighting", ("learned", "sensors"), ["a", "a"], "sensors repeat"),
        ("RelativeWeighting", ("learned", "columns"), ["x", "x"], "columns repeat"),
        ("RelativeWeighting", ("learned", "columns"), [*range(1000)], "shape"),
        ("RecursiveWLS", ("learned", "zone"), "Paris", "zone"),
        ("ExtendedLS", ("learned", "blocks", "buffer", "count"), 74.0, "impossible"),
        ("ExtendedLS", ("learned", "blocks", "buffer", "items", "sensor"), np.zeros(12), "unknown"),
        ("Bootstrap", ("learned", "early_rows", "next_review"), 0, "next review"),
        ("Bootstrap", ("arguments", "n_replicates"), 9, "shape"),
        ("Fleet", ("learned", "keys"), ["a", "a"], "keys repeat"),
        ("Fleet", ("learned", "keys"), [*range(9)], "one state"),
        ("Fleet", ("learned", "stacks", 0, "positions"), np.zeros(2, int), "one state"),
        ("Fleet-objects", ("learned", "keys"), ["a", "a"], "keys repeat"),
        ("RWLS", ("learned", "blocks", "progress.seen"), np.array([0.5]), "seen is not a count"),
        ("RWLS", ("learned", "blocks", "estimate.factor.pivots"), -np.ones(2), "pivots is not"),
        ("RWLS", ("learned", "blocks", "estimate.factor.penalised"), np.array([9.0]), "columns"),
        ("RWLS", ("learned", "blocks", "noise.count"), None, "noise.count is missing"),
        ("RWLS", ("version",), "2", "version"),
        ("FlexibleRWLS", ("learned", "blocks", "shown.log_spacing"), np.array([1e3]), "logarithm"),
    ],
)
def test_fields_that_contradict_each_other_take_no_memory(name, path, value, cause):
    kind, state = record(name, 12)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            opened(kind, changed(state, path, lambda _: value))
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("room", [-3, 1, 10**13])
@pytest.mark.parametrize("name", ["RWLS", "RelativeWeighting"])
def test_format_1_with_the_wrong_room_for_sensors_is_refused(name, room):
    kind, state = v1_record(name)
    with pytest.raises(ValueError, match="malformed"):
        opened(kind, changed(state, ("learned", "sensor_room"), lambda _: room))


SCALES = st.sampled_from([0.0, 1e-300, 1e-160, 1e-30, 1.0, 1e30, 1e130])


@pytest.mark.parametrize("examples", [4, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NAMES)
def test_whatever_a_model_has_learned_it_loads_again(name, examples):
    """The checks must not refuse a state that real rows can bring about."""

    @settings(max_examples=examples)
    @given(st.lists(st.tuples(SCALES, SCALES, SCALES, st.booleans()), min_size=1, max_size=3))
    @example([(1e-160, 1.0, 1e-160, True)])  # a formula's term is next to nothing
    @example([(1e130, 1e-30, 1.0, True)])  # the learned weights overflow the sums
    @example([(1e-300, 1e-300, 1e-160, True), (1e-300, 1e30, 1e-300, False)])  # or underflow
    def check(spells):
        model, rng = models()[name], np.random.default_rng(0)
        key = {"key": "k"} if isinstance(model, rw.Fleet) else {}
        for i, (x, y, w, noisy) in enumerate(spells):
            wave = 1 + noisy * rng.uniform(size=(2, 40))
            t = 1e4 * i + np.arange(40.0)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model.learn_many({"x": x * wave[0]}, y * wave[1], w, t, **key)
            assert rw.dumps(rw.loads(saved := rw.dumps(model))) == saved

    check()
