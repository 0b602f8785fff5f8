"""Where a unit's states can be while it is safe: its limits and its envelope, as a set."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from flint import arb, fmpq, fmpq_poly

from pyomo_resilience.errors import NoSafeState
from pyomo_resilience.numerics.algebra.expression import Expr, nearest, rounded_down, symbol
from pyomo_resilience.numerics.algebra.rational import expand
from pyomo_resilience.numerics.bounds.ledger import Ledger
from pyomo_resilience.numerics.bounds.obligation import Domain, Obligation, Range
from pyomo_resilience.numerics.intervals.tape import enclose

from .units import Interconnection, Span, Subsystem

# A barrier's set is looked for among states of at most this size, and then of the next.
_FAR, _FARTHER = fmpq(10**12), fmpq(10**30)
_ROUNDS = 6


@dataclass(frozen=True)
class Face:
    """One side of a span, g ≥ 0, which the limits do not imply: to be proved, or else assumed."""

    span: Span
    is_upper: bool

    @property
    def end(self) -> fmpq:
        return self.span.hi if self.is_upper else self.span.lo

    @cached_property
    def g(self) -> Expr:
        return self.end - self.span.expr if self.is_upper else self.span.expr - self.end

    def __str__(self) -> str:
        return f"{self.span.key} {'≤' if self.is_upper else '≥'} {nearest(self.end):.10g}"


@dataclass(frozen=True)
class Region:
    """`ranges` has only the states that are bounded on both sides."""

    ranges: dict[str, Range]
    constraints: tuple[Expr, ...]
    faces: tuple[Face, ...]


@dataclass(frozen=True)
class Hull:
    """The least interval around g ≥ 0, for a polynomial g in one symbol."""

    name: str
    lo: fmpq | None
    hi: fmpq | None
    is_whole: bool  # no gap inside


def hull(g: Expr) -> Hull | None:
    if len(g.symbols) != 1:
        return None
    (name,) = g.symbols
    slope, rest = (part.value for part in g.affine_in(name) or (g, g))
    if slope is not None and rest is not None:
        root = -rest / slope
        return Hull(name, root, None, True) if slope > 0 else Hull(name, None, root, True)
    if any(call.op != "group" for call in g.calls()):
        return None
    parts = expand(g).by_power(name)
    if min(parts, default=-1) < 0 or any(part.value is None for part in parts.values()):
        return None
    poly = fmpq_poly([parts[n].value if n in parts else 0 for n in range(max(parts) + 1)])
    roots = sorted(_real_roots(poly))
    lead = poly[poly.degree()]
    closed_below, closed_above = lead * (-1) ** poly.degree() < 0, lead < 0
    if not roots:
        return Hull(name, fmpq(1), fmpq(0), True) if closed_above else Hull(name, None, None, True)
    lo = min(low for low, _ in roots) if closed_below else None
    hi = max(high for _, high in roots) if closed_above else None
    return Hull(name, lo, hi, len(roots) <= closed_below + closed_above)


def _real_roots(poly: fmpq_poly) -> Iterable[Range]:
    for factor, _ in poly.factor()[1]:
        if factor.degree() == 1:
            yield (-factor[0] / factor[1],) * 2
            continue
        for root, _ in factor.complex_roots():
            if root.imag.contains(0):
                yield _rational(root.real.lower()), _rational(root.real.upper())


def _rational(point: arb) -> fmpq:
    mantissa, exponent = point.man_exp()
    return fmpq(mantissa) * fmpq(2) ** int(exponent)


class Sides(dict[str, list[Any]]):
    """The lower and the upper end that are known for each symbol. An open one is None."""

    def narrow(self, g: Expr) -> bool:
        """Narrow a symbol to where g ≥ 0, if g has just one. Whether that says all that g does."""
        if (found := hull(g)) is None:
            return False
        lo, hi = self.get(found.name, (None, None))
        self[found.name] = [
            max((end for end in (lo, found.lo) if end is not None), default=None),
            min((end for end in (hi, found.hi) if end is not None), default=None),
        ]
        return found.is_whole


def faces_of(unit: Subsystem, stated: bool) -> list[Face]:
    faces = (Face(s, upper) for s in unit.envelope if s.stated == stated for upper in (False, True))
    return [face for face in faces if face.end is not None]


def region_of(unit: Subsystem, design: Mapping[str, Range], ledger: Ledger) -> Region:
    """Limits come first, then the stated envelope, the variables' bounds and derived ranges."""
    safe = _SafeSet(unit, design, ledger)
    faces = [face for face in faces_of(unit, stated=True) if not safe.follows_from_limits(face.g)]
    for face in faces:
        safe.impose(face.g)
    safe.close(f"{unit.name}: range", _FAR)
    stated = len(faces)
    for face in faces_of(unit, stated=False):
        end = safe.sides.get(face.span.expr.name or "", (None, None))[face.is_upper]
        if end is None or face.span.derived:
            faces.append(face)
            safe.impose(face.g)
    if len(faces) > stated:
        safe.close(f"{unit.name}: range in bounds", _FAR)
    safe.close(f"{unit.name}: far range", _FARTHER)

    ranges = {x: (lo, hi) for x, (lo, hi) in safe.sides.items() if None not in (lo, hi)}
    for name in (name for name, (lo, hi) in ranges.items() if lo > hi):
        raise NoSafeState(unit.name, name)
    # What the box ensures with room to spare needs no constraint, and its face is out of reach.
    idle = [g for g in safe.constraints if g.symbols <= ranges.keys() and enclose(g, ranges)[0] > 0]
    kept = tuple(g for g in safe.constraints if g not in idle)
    return Region(ranges, kept, tuple(face for face in faces if face.g not in idle))


class _SafeSet:
    """A box, and the constraints that it cannot express. It starts as the unit's limits."""

    def __init__(self, unit: Subsystem, design: Mapping[str, Range], ledger: Ledger) -> None:
        self._barriers, self._design, self._ledger = unit.barriers, design, ledger
        self.sides = Sides({state: [None, None] for state in unit.rates})
        self.constraints: list[Expr] = []
        for barrier in unit.barriers:
            self.impose(barrier.h)

    def impose(self, g: Expr) -> None:
        if not (g.symbols <= self.sides.keys() and self.sides.narrow(g)):
            self.constraints.append(g)

    def follows_from_limits(self, g: Expr) -> bool:
        """To be asked before anything else is imposed."""
        if any((slack := (g - b.h).value) is not None and slack >= 0 for b in self._barriers):
            return True
        narrowed = Sides(self.sides)
        return narrowed.narrow(g) and narrowed == self.sides

    def close(self, label: str, far: fmpq) -> None:
        """Prove an end for each open side that the constraints close, as a pressure does a mass."""
        known = self.sides | {name: list(ends) for name, ends in self._design.items()}
        usable = [g for g in self.constraints if g.symbols <= known.keys()]
        usable.sort(key=lambda g: g.digest)
        box = {name: list(known[name]) for name in sorted({n for g in usable for n in g.symbols})}
        unknown = [(name, side) for name in box for side in (0, 1) if box[name][side] is None]
        for name, side in unknown:
            box[name][side] = far if side else -far
        # On a box this wide the first bounds are coarse, so each round starts from the last.
        for attempt in range(_ROUNDS if unknown else 0):
            domain = Domain.of({name: (lo, hi) for name, (lo, hi) in box.items()}, usable)
            for name, side in unknown:
                sign, end = (-1, "upper") if side else (1, "lower")
                which = f"{label} of {name}, {end} end, round {attempt + 1}"
                (bound,) = self._ledger.by_subdivision(
                    which, Obligation(symbol(name) * sign, domain)
                )
                if math.isfinite(bound):
                    box[name][side] = max(rounded_down(bound, 6), box[name][side] * sign) * sign
            if all(2 * (box[n][1] - box[n][0]) >= hi - lo for n, lo, hi in domain.box):
                break
        # An end that leans on one which never closed would hold only as far as the box reaches.
        loose = linked(
            {name for name, side in unknown if abs(box[name][side]) >= far / 1000}, usable
        )
        self.sides |= {name: box[name] for name, _ in unknown if name not in loose}


def linked(names: set[str], constraints: Collection[Expr]) -> set[str]:
    """The symbols, and those that a chain of constraints ties them to."""
    while more := {n for g in constraints if g.symbols & names for n in g.symbols} - names:
        names = names | more
    return names


def known_ranges(network: Interconnection, regions: Mapping[str, Region]) -> dict[str, Range]:
    """The range of every symbol that has one, but for the signals, whose ranges need a proof."""
    ranges = network.disturbances | network.design
    states = {state for unit in network.values() for state in unit.rates}
    for name, entry in network.implicit.items():
        if entry.lo is not None and entry.hi is not None and name not in states:
            ranges[name] = entry.lo, entry.hi
    for region in regions.values():
        ranges |= region.ranges
    return ranges | {
        u.symbol: u.range for unit in network.values() for u in unit.inputs if None not in u.range
    }
