"""Copies share nothing and lose nothing, and arguments do not change under a model."""

import copy
import gc
import pickle
from datetime import timedelta
from itertools import cycle

import numpy as np
import pytest

import online_rwls as rw
from tests.stream.support import ALL, plane

MODELS = ALL | {
    "window": lambda: rw.RecursiveWLS(window=21),
    "unseeded": lambda: rw.Bootstrap(rw.RWLS(), 4),
    "Fleet": lambda: rw.Fleet(rw.RelativeWeighting()),
    "Fleet-objects": lambda: rw.Fleet(ALL["ExtendedLS"]()),
}
COPIERS = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "clone": lambda model: model.clone(include_attributes=True),
}


def learn(model, seed):
    model.learn_many(*plane(30, seed), **({"key": "k"} if isinstance(model, rw.Fleet) else {}))
    return model


@pytest.mark.parametrize("name", MODELS)
def test_a_copy_is_whole_independent_and_outlives_its_original(name):
    model = learn(MODELS[name](), 0)
    model.site = "roof"
    before, twins = rw.dumps(model), [duplicate(model) for duplicate in COPIERS.values()]
    learn(twins[-1], 1), learn(twins[0], 1)
    assert rw.dumps(model) == before
    after = rw.dumps(learn(model, 1))
    del model
    gc.collect()
    learn(twins[1], 1), learn(twins[2], 1)
    assert [(rw.dumps(twin), twin.site) for twin in twins] == [(after, "roof")] * 4


@pytest.mark.parametrize("duplicate", COPIERS.values(), ids=COPIERS)
def test_a_copy_of_a_fleets_member_leaves_the_fleet(duplicate):
    fleet = learn(rw.Fleet(rw.RWLS()), 0)
    twin = learn(duplicate(fleet["k"]), 1)
    assert (fleet.n_seen, twin.n_seen) == (30, 60)


RESUMED = {
    "young": lambda: rw.RWLS(robust=True, half_life=timedelta(hours=3)),
    "clock window": lambda: rw.RecursiveWLS(window=timedelta(hours=1), robust=True),
    "Monitor": lambda: rw.Monitor(rw.FlexibleRWLS()),
    "Bootstrap": lambda: rw.Bootstrap(rw.RWLS(), 4, seed=1),
}


@pytest.mark.parametrize("in_fleet", [False, True])
@pytest.mark.parametrize("name", RESUMED)
def test_copies_of_copies_go_on_exactly_through_gaps_leaps_and_faults(name, in_fleet):
    rng, n = np.random.default_rng(0), 300
    a, b = rng.uniform(1, 9, (2, n))
    y = np.where(rng.random(n) < 0.1, np.nan, rng.normal(a * np.sqrt(b), 0.2))
    y[150:175], y[230:] = 7.0, y[230:] + 20
    t = np.cumsum(rng.choice([0.0, 60.0, 60.0, 900.0], n)) + 1e5 * (np.arange(n) > 100)
    keys = rng.choice(["old", "young"], n, p=[0.9, 0.1])
    model, twin = (rw.Fleet(RESUMED[name]()) if in_fleet else RESUMED[name]() for _ in range(2))
    copiers = cycle([*COPIERS.values(), lambda model: rw.loads(rw.dumps(model))])
    for rows in np.split(np.arange(n), [1, 2, 9, 16, 17, 33, 60, 101, 102, 165, 235, 260]):
        twin, X = next(copiers)(twin), {"a": a[rows]} | ({"b": b[rows]} if rows[0] > 9 else {})
        options = {"t": t[rows], "level": 0.9} | ({"key": keys[rows]} if in_fleet else {})
        np.testing.assert_equal(
            *(one.run(X, y[rows], **options).to_dict() for one in (twin, model))
        )
        assert rw.dumps(twin) == rw.dumps(model)


@pytest.mark.parametrize("name", MODELS)
def test_arguments_are_fixed(name):
    model = learn(MODELS[name](), 0)
    before = rw.dumps(model)
    for argument in set(model._get_params()) - {"max_keys"}:
        with pytest.raises(AttributeError, match=f"{argument} is fixed.*clone"):
            setattr(model, argument, 7)
        with pytest.raises(AttributeError, match=argument):
            delattr(model, argument)
        with pytest.raises(ValueError, match="not a mutable"):
            model.mutate({argument: 7})
    assert rw.dumps(model) == before


def test_max_keys_changes_in_full():
    fleet = learn(rw.Fleet(rw.RWLS()), 0)
    fleet.mutate({"max_keys": 1})
    with pytest.raises(ValueError, match="max_keys=1"):
        rw.loads(rw.dumps(fleet)).learn_one({}, 1.0, key="another")
    with pytest.raises(ValueError, match="at least 1"):
        fleet.max_keys = 0
    assert fleet.clone({"max_keys": 5}, include_attributes=True).n_seen == 30


def test_a_clone_cannot_keep_rows_that_were_learned_under_other_arguments():
    with pytest.raises(ValueError, match="cannot change half_life"):
        learn(rw.RWLS(half_life=9), 0).clone({"half_life": 20}, include_attributes=True)
    assert rw.RWLS().clone({"half_life": 20}, include_attributes=True).half_life == 20


class Labelled(rw.RWLS):
    def __init__(self, label="", half_life=None):
        self.half_life = half_life
        super().__init__(half_life=half_life)
        self.label = label


def test_a_subclass_keeps_its_own_arguments_free():
    model = learn(Labelled("old", 50), 0)
    model.label = "new"
    twin = pickle.loads(pickle.dumps(model))
    assert (twin.label, twin.params) == ("new", model.params)
