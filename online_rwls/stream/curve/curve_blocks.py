"""The blocks of a nonlinear mean: its parameters, its latest rows, and the pooled rest."""

from dataclasses import dataclass

from online_rwls.kernels.runtime.records import FINITE, NON_NEGATIVE
from online_rwls.kernels.updates.curve_update import BUFFERED, CURVE
from online_rwls.stream.blocks.block import Block, Listing, Members, Numbers, scalars, vector
from online_rwls.stream.blocks.sensor_block import Sensor, Sensors
from online_rwls.stream.curve.folding import most_pooled_rows


@dataclass(frozen=True)
class Curve(Block):
    p: int

    def declare(self) -> Members:
        own = {"params": vector(FINITE, self.p), "remainder_age": Numbers(NON_NEGATIVE)}
        return scalars(CURVE) | own


@dataclass(frozen=True)
class BufferedRow(Block):
    n_inputs: int
    aligned = False

    def declare(self) -> Members:
        given = {name: Numbers(range_) for name, range_ in BUFFERED.items()}
        return given | {"inputs": vector(FINITE, self.n_inputs)}


@dataclass(frozen=True)
class Equation(Block):
    """slopes·params ≈ value, in standard deviations: part of what pooling leaves over."""

    p: int
    aligned = False

    def declare(self) -> Members:
        return {"slopes": vector(FINITE, self.p), "value": Numbers(FINITE)}


def curve_blocks(p: int, n_inputs: int, buffer_room: int, sensor_room: int) -> dict[str, Block]:
    return {
        "curve": Curve(p),
        "buffer": Listing(BufferedRow(n_inputs), buffer_room, spare=1),
        "pooled": Listing(BufferedRow(n_inputs), most_pooled_rows(sensor_room)),
        "remainder": Listing(Equation(p), p),
        "sensors": Sensors(Sensor(None), sensor_room),
    }
