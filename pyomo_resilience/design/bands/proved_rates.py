"""Every table of rates that a block holds, for all designs or more tightly around one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .rates import MarginWindow
from .tables import Table

Key = tuple[str, str]  # a unit, and one of its barriers or faces


@dataclass(frozen=True)
class Focus:
    """A design and margins around which to prove tighter rates for some `barriers`."""

    design: Mapping[str, float]
    margins: Mapping[Key, float]
    radius: float
    barriers: frozenset[Key]
    by_bands: bool  # faults are timed by bands, and not by R1 and R2
    cushions: Mapping[str, float]  # by unit
    # A smaller radius for a variable whose whole range a proof must cover, if it moves little.
    radii: Mapping[str, float]


@dataclass
class ProvedRates:
    """The tables of proved bounds for every barrier and face, and what they assume."""

    rates: dict[Key, Table] = field(default_factory=dict)
    windows: dict[Key, MarginWindow] = field(default_factory=dict)
    tops: dict[Key, float] = field(default_factory=dict)  # the most that h can be
    fault_times: dict[str, float] = field(default_factory=dict)
    inflows: dict[Key, Table] = field(default_factory=dict)  # faces that only some designs keep
    # The ranges of the design variables that the proofs cover.
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    # The variables' own bounds that each unit's proofs use, by unit and symbol.
    bounds_used: dict[Key, list[float | None]] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    assumed_laws: dict[str, tuple[str, ...]] = field(default_factory=dict)  # inputs' keys, by unit
    foci: dict[Key, Focus] = field(default_factory=dict)  # of the tables that are not overall
    parts: dict[str, ProvedRates] = field(default_factory=dict)  # each unit's own share

    def include(self, unit: str, own: ProvedRates) -> None:
        for name in ("rates", "windows", "tops", "fault_times", "inflows", "bounds_used", "foci"):
            getattr(self, name).update(getattr(own, name))
        self.assumed_laws |= own.assumed_laws
        self.assumptions += [text for text in own.assumptions if text not in self.assumptions]
        self.parts[unit] = own

    def is_by_bands(self, key: Key) -> bool:
        return key in self.foci and self.foci[key].by_bands

    @property
    def by_bands(self) -> list[Key]:
        return list(filter(self.is_by_bands, self.rates))

    def size(self, key: Key, name: str) -> float:
        """Return a positive typical magnitude for one of a barrier's rates, even a zero one.

        It is positive even for a zero rate.
        """
        time = self.fault_times[key[0]]
        if name == "a" and self.is_by_bands(key):
            return self.windows[key].most / time
        natural = (1 if name == "z" else self.tops[key]) / time
        return max(self.rates[key].size(name) or natural, 1e-6 * natural)

    def __deepcopy__(self, memo: Any) -> ProvedRates:
        return self  # never changed once made, and a model is cloned each time it is read
