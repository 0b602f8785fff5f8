"""Network: a plant in units, as a user prints and queries it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_resilience.numerics.algebra.expression import Expr, constant, exact

from .background import Background
from .printout import network_text, polynomials_of
from .region import Sides, faces_of
from .units import Interconnection, Subsystem

# In a network's note, it tells every report, a saved one too, that a design has narrowed a band.
NARROWED_BAND = "from the band of its design"


def narrowing(notes: Iterable[str]) -> str:
    """What a verdict has to say where the notes tell of such a band, and otherwise nothing."""
    return any(NARROWED_BAND in note for note in notes) * (
        "This is NOT proved for the stated normal band: the design has narrowed it "
        "(keep_normal=False), and the notes give both bands. "
    )


@dataclass(frozen=True, repr=False)
class Network(Interconnection):
    """A plant as `extract` read it: a mapping from unit names to their equations.

    Print it to read them.

    Attributes:
        units: By name. Each has `states`, `rates`, `inputs`, `barriers`, `envelope`, and the SymPy
            matrices `f` and `g`.
        couplings: What each stream adds to a unit: `name`, `sources`, `target` and the SymPy `W`.
        disturbances, design: The range of each, by name.
        signals: Flows too large to write out in the rates.
        implicit: The variables that are known only through an equation.
        time_unit: Such as "s". Empty if the model's time has no unit.
        notes: What was left out of the model, or read in a particular way.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import two_cstr
        >>> network = pr.extract(two_cstr.annotated())
        >>> network, sorted(network["r2"].states)
        (<Network of 2 units and 1 couplings>, ['r2.T', 'r2.c'])
    """

    background: Background = field(default_factory=Background, compare=False)

    def __repr__(self) -> str:
        return f"<Network of {len(self.units)} units and {len(self.couplings)} couplings>"

    def __str__(self) -> str:
        return network_text(self)

    def polynomials(self, unit: Any, degree: int = 6) -> dict[str, tuple[Any, float] | None]:
        """For each state, its whole rate as a SymPy polynomial and a proved bound on the error.

        None where a symbol has no range, or the rate is unbounded on the ranges.
        """
        return polynomials_of(self, self[unit], degree)

    def with_margins(self, margins: Mapping[tuple[str, str], float]) -> Network:
        """The same plant with other normal bands: a margin d by unit and barrier."""
        units = dict(self.units)
        for (name, which), d in margins.items():
            barriers = (
                replace(b, margin=exact(d)) if b.name == which else b for b in units[name].barriers
            )
            units[name] = replace(units[name], barriers=tuple(barriers))
        return replace(self, units=units)


def middle_of(unit: Subsystem, name: str) -> Expr | None:
    """The middle of an input's range, or of a state's normal band, limits, envelope or bounds."""
    for u in unit.inputs:
        if u.symbol == name:
            return (u.lo + u.hi) / 2
    known = Sides()
    normal = [b.h - (b.margin or 0) for b in unit.barriers]
    for stated in (True, False):
        for g in (*normal, *(face.g for face in faces_of(unit, stated))):
            known.narrow(g)
        lo, hi = known.get(name, (None, None))
        if lo is not None and hi is not None:
            return constant((lo + hi) / 2)
    return None
