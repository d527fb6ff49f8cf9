"""A block for each sensor, in order of first appearance (kernels/weights/sensors.py)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from online_rwls.kernels.runtime.records import SENSOR_NUMBER
from online_rwls.kernels.tracking.ageing import LEAST_KEPT
from online_rwls.kernels.weights.sensors import SENSOR
from online_rwls.stream.blocks.block import Block, Join, Listing, Members, View, require, scalars
from online_rwls.stream.blocks.factor_block import Estimate
from online_rwls.stream.blocks.noise_block import Noise


@dataclass(frozen=True)
class Sensor(Block):
    estimate: Estimate | None = None  # of its own rows
    groups: Block | None = None  # or, with a law, those rows in groups

    def declare(self) -> Members:
        parts = {"estimate": self.estimate, "groups": self.groups}
        own = {name: block for name, block in parts.items() if block}
        return {**scalars(SENSOR), "noise": Noise(), **own}

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        # Blocks are faded lazily, so each first catches up with its model.
        age, their_age = join.ages
        kept = max(2.0 ** (mine["age"] - age), LEAST_KEPT)
        their_kept = max(join.their_kept * 2.0 ** (theirs["age"] - their_age), LEAST_KEPT)
        super().merge(mine, theirs, replace(join, kept=kept, their_kept=their_kept))
        mine["number"], mine["age"] = join.sensors[float(theirs["number"])], age
        mine["rows"] += theirs["rows"]
        mine["repeated"] = kept * mine["repeated"] + their_kept * theirs["repeated"]


@dataclass(frozen=True)
class Sensors(Listing):
    def validate(self, view: View) -> None:
        sensors, used = view["items"], self.in_use(view.memory)
        require(sensors["rows"][used] > 0, "a sensor has no rows")
        numbers = np.sort(np.where(used, sensors["number"], np.nan), axis=-1)
        require(np.diff(numbers, axis=-1) != 0, "a sensor is listed twice")

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        places = {number: i for i, number in enumerate(mine["items"]["number"].tolist())}
        room = self.items(mine.memory, self.room).each()
        for sensor in theirs["items"].each():
            place = places.setdefault(join.sensors[float(sensor["number"])], len(places))
            self.item.merge(room[place], sensor, join)
        mine["count"] = len(places)


def validate_sensor_numbers(state: View, n_labels: int) -> None:
    """Every sensor must have a label, and every kept row a sensor with a block."""
    for numbers in state.fields_of(SENSOR_NUMBER):
        require(numbers <= n_labels, "a sensor has no label")
    if "sensors" not in state:
        return

    def codes(listing: View, field: str) -> np.ndarray:
        """One code for each pair of a state in the stack and a sensor."""
        used = listing.block.in_use(listing.memory)
        states = np.arange(listing["count"].size).reshape(*used.shape[:-1], 1)
        return (listing["items"][field] + (n_labels + 1) * states)[used]

    if "before_leap" in state:
        validate_sensor_numbers(state["before_leap"]["items"], n_labels)
    known = codes(state["sensors"], "number")
    for name, (_, member) in state.block.members.items():
        if isinstance(member, Listing) and "sensor" in member.item.members:
            require(np.isin(codes(state[name], "sensor"), known), f"{name} has an unknown sensor")


def renumber_sensors(state: View, numbers: Mapping[float, float]) -> None:
    """Change the sensors' numbers wherever a state holds them."""
    if all(old == new for old, new in numbers.items()):
        return
    table = np.zeros(int(max(numbers)) + 2)
    table[np.array(list(numbers), np.int64)] = list(numbers.values())
    for field in state.fields_of(SENSOR_NUMBER):
        field[...] = table.take(field.astype(np.int64), mode="clip")
