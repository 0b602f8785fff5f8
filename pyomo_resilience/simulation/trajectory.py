"""What `simulate` and `worst_fault` return. Plain data, which loads no solver."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import ModelError, listing
from .faults import Fault, Steps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Sides = tuple[float | None, float | None]


@dataclass(frozen=True)
class Watched:
    """A limited quantity, or a barrier's h, and the name of its array."""

    unit: str
    key: str
    name: str
    limits: Sides
    normal: Sides


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Mapping[str, np.ndarray]):
    """Arrays over `time`, by full name or by (unit, key): states, inputs, disturbances and limited
    quantities. Where an input jumps, the time appears twice."""

    time: np.ndarray
    arrays: dict[str, np.ndarray]
    watched: tuple[Watched, ...]
    faults: tuple[Fault, ...]  # with each unit's name, and numbers for the times
    exits: dict[str, float]  # when each unit first left its limits; those that never did are absent
    time_unit: str = ""
    notes: tuple[str, ...] = ()  # why it ended early or is less accurate, if so
    aliases: dict[tuple[str, str], str] = field(default_factory=dict)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __getitem__(self, name: Any) -> np.ndarray:
        if isinstance(name, tuple) and len(name) == 2:
            name = self.aliases.get((str(getattr(name[0], "name", name[0])), name[1]), name)
        if name not in self.arrays:
            raise KeyError(f"{name!r} was not simulated. There are {listing(self.arrays, 12)}.")
        return self.arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __len__(self) -> int:
        return len(self.arrays)

    def __repr__(self) -> str:
        left = f"{listing(self.exits)} left the limits" if self.exits else "inside the limits"
        return f"<Trajectory to {f'{self.time[-1]:.4g} {self.time_unit}'.strip()}: {left}>"

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, units: Iterable[Any] | None = None
    ) -> Figure:
        """Each limited quantity against time, with its limits, its normal band and the faults.

        Args:
            path: Where to save the figure as well.
            units: The units to draw. Default: up to eight, first those that left their limits or
                had a fault.
        """
        from .plots import saved, trajectory_figure

        return saved(trajectory_figure(self, units), path)


@dataclass(frozen=True, eq=False, repr=False)
class Witness:
    """The quickest way out of a unit's limits that a search found.

    If it found none, `exit_time` is infinite and `trajectory` is None. That is no proof of safety.
    `simulate(model, w.faults, initial=w.initial, disturbances=w.disturbances)` repeats it.
    """

    unit: str
    exit_time: float = math.inf
    barrier: str | None = None  # the one that it crosses
    trajectory: Trajectory | None = None  # of the unit and its neighbours, to just past the limit
    initial: Mapping[str, float] = field(default_factory=dict)
    faults: tuple[Fault, ...] = ()
    disturbances: dict[str, Steps] = field(default_factory=dict)
    breaks: tuple[str, ...] = ()  # assumptions of the unit's verdict that it does not keep

    def __repr__(self) -> str:
        if self.trajectory is None:
            return f"<Witness: no way out of {self.unit} was found>"
        time = f"{self.exit_time:.6g} {self.trajectory.time_unit}".strip()
        return f"<Witness: {self.unit} crosses {self.barrier} at {time}>"

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The unit and its neighbours on the way out."""
        if self.trajectory is None:
            raise ModelError(f"No way out of {self.unit} was found, so there is nothing to plot.")
        return self.trajectory.plot(path)
