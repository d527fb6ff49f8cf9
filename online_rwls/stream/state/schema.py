"""A model's columns, and everything that follows from them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.tracking.layout import SETTINGS
from online_rwls.stream.blocks.age_blocks import Elapsed, Snapshots, Widening
from online_rwls.stream.blocks.block import Block, Layout, View, aligned_zeros, shared, unsaved
from online_rwls.stream.blocks.factor_block import Estimate
from online_rwls.stream.blocks.noise_block import Noise
from online_rwls.stream.blocks.progress_blocks import BeforeLeap, Clock, Progress
from online_rwls.stream.blocks.robust_blocks import Suspects
from online_rwls.stream.blocks.score_block import Scores
from online_rwls.stream.state.bound_law import BoundLaw

_LEAST_COST = 100  # of a row, beside the numbers that it reads and writes in its busiest block


def lay_out(
    p: int, settings: Mapping[str, float], own: tuple[str, ...], /, **blocks: Block | None
) -> Layout:
    """The blocks that every model starts with, then those given that are not None.

    The kernels take `sensors`, `recent` and `first_rows` to be the last of those, in that order.
    `own` names those that the kernels find by number.
    """
    parts: dict[str, Any] = {"progress": Progress(), "clock": Clock(), "elapsed": Elapsed()}
    parts |= {"noise": Noise(), "estimate": Estimate(p, bool(settings["fades"]))}
    parts |= {"snapshots": Snapshots(p), "widening": Widening()}
    parts |= {"scores": Scores(p)} if settings["keeps_scores"] else {}
    if settings["robust"]:
        parts["suspects"] = Suspects(p, int(settings.get("inputs", p)))
    parts |= {name: block for name, block in blocks.items() if block}
    if settings["half_life_seconds"]:
        parts["before_leap"] = BeforeLeap(Layout(tuple(parts.items())), 1)
    if own:
        parts["own_offsets"] = unsaved(len(own))
    return shared(Layout((("settings", unsaved(len(SETTINGS))), *parts.items())))


@dataclass(frozen=True, eq=False)
class Schema:
    """Immutable, so that the keys of a fleet share one, and a failed call can drop a new one."""

    names: tuple[Hashable, ...]  # of the values in a row
    param_names: tuple[Hashable, ...]
    required: tuple[Hashable, ...]  # names that are missing, not 0, when absent
    law: BoundLaw
    layout: Layout
    settings: Mapping[str, float]
    bound: bool  # False until the first row has shown which names are columns
    room: int = 0  # in the listing that grows, if the specification names one
    own_blocks: tuple[str, ...] = ()  # as the estimator's kernels number them
    mean: Any = None  # a formula's model, which keeps alive the addresses in the settings
    # With a formula for each sensor: the inputs that a sensor's rows need not have.
    unneeded: Mapping[Hashable, frozenset[Hashable]] = field(default_factory=dict)

    @property
    def p(self) -> int:
        return len(self.param_names)

    @cached_property
    def cost_per_row(self) -> int:
        """Roughly, the numbers that a row touches."""
        blocks = (block for _, block in self.layout.members.values() if isinstance(block, Block))
        return _LEAST_COST + 2 * max(block.size for block in blocks if block.busy)

    @cached_property
    def known(self) -> frozenset[Hashable]:
        return frozenset(self.names)

    @cached_property
    def positional(self) -> bool:
        return self.names == tuple(range(len(self.names)))

    @property
    def ridge(self) -> Floats:
        """The penalty on each parameter."""
        penalties = np.full(self.p, self.settings.get("l2", 0.0), dtype=np.float64)
        penalties[: int(self.settings.get("intercept", 0))] = 0.0
        return penalties

    def view(self, memory: Floats) -> View:
        return View(self.layout, memory)

    def blank(self, *stack: int) -> Floats:
        """A state that has learned nothing, or a stack of them."""
        self.prepare(memory := aligned_zeros(*stack, self.layout.size))
        return memory

    def prepare(self, zeros: Floats) -> None:
        """Make zeros into states that have learned nothing."""
        self.layout.prepare(zeros)
        self._write_settings(zeros)

    def carry_over(self, old: "Schema", old_memory: Floats) -> Floats:
        """A copy of a state, or a stack, that had this schema or one with less in it."""
        memory = self.blank(*old_memory.shape[:-1])
        if old.bound:
            self.layout.carry_over(memory, old.view(old_memory))
            self._write_settings(memory)
        else:  # only skipped rows have come so far
            self.view(memory)["progress"]["skipped"] = old.view(old_memory)["progress"]["skipped"]
        return memory

    def _write_settings(self, memory: Floats) -> None:
        memory[..., : len(SETTINGS)] = self._settings_record
        if self.own_blocks:
            at = self.layout.members["own_offsets"][0]
            memory[..., at : at + len(self.own_blocks)] = self._own_offsets

    @cached_property
    def _own_offsets(self) -> Floats:
        offsets = [self.layout.members[name][0] for name in self.own_blocks]
        return np.array(offsets, np.int64).view(np.float64)

    @cached_property
    def _settings_record(self) -> Floats:
        settings = {**self.settings, **self.law.settings, "p": self.p, "room": self.room}
        settings |= {f"{name}_at": at for name, (at, _) in self.layout.members.items()}
        values = tuple(settings.get(name, 0) for name in SETTINGS.names)
        return np.array([values], SETTINGS).view(np.float64)
