"""Reads the course that the model fixes in time for its data, as a range for each span of time."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

from flint import fmpq

from pyomo_resilience.model.courses import Profile
from pyomo_resilience.numerics.algebra.expression import exact
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.reading.extraction.components.quantities import Quantity, first_value
from pyomo_resilience.reading.extraction.system import System
from pyomo_resilience.reading.extraction.time_dependence.profiles import profiles_in
from pyomo_resilience.reading.extraction.time_dependence.replaced_profiles import replaced_by_ranges
from pyomo_resilience.reading.extraction.time_dependence.sampled_profiles import between_the_points

_MOST_PIECES = 256  # each is a comparison in the equations


def profiles_of(system: System, ranges: Mapping[str, Range | None]) -> dict[str, Profile]:
    """One for each range that stands for a course in time, if that course explains all of it."""
    found = {}
    for name in replaced_by_ranges(system, ranges):
        whole = ranges[name]
        assert whole is not None
        if not (pieces := _together(list(_sources(system, name, whole)), exact(system.times[0]))):
            continue
        _, lows, highs = zip(*pieces, strict=True)
        lo, hi = min(lows), max(highs)
        if lo <= whole[0] and whole[1] <= hi or _has_steps(system, name):
            end = exact(system.times[-1]), min(lo, whole[0]), max(hi, whole[1])
            found[name] = _merged((*(piece for piece in pieces if piece[0] < end[0]), end))
    return found


def _sources(system: System, name: str, whole: Range) -> Iterator[Profile]:
    """A simulator's steps replace the values at the points, unless the model is discretised."""
    if name in system.values.changes:
        yield _through(system.values.changes[name], {})
    elif name in system.quantities:
        quantity, first = system.quantities[name], exact(system.times[0])
        for steps in _steps_of(system, quantity):
            own = sorted((exact(when), exact(to), exact(to)) for when, to in (steps or {}).items())
            yield (min(first, own[0][0] if own else first) - 1, *whole), *own
        if system.time_grid.is_discretised or not _has_steps(system, name):
            yield _at_its_points(system, quantity, whole)


def _steps_of(system: System, quantity: Quantity) -> Iterator[Mapping[Any, Any] | None]:
    for profile in profiles_in(system.blocks):
        datas = quantity.at.values()
        if any(profile.target is d or profile.target is d.parent_component() for d in datas):
            yield profile.steps


def _has_steps(system: System, name: str) -> bool:
    return name in system.quantities and any(_steps_of(system, system.quantities[name]))


def _at_its_points(system: System, quantity: Quantity, whole: Range) -> Profile:
    """A discretised model may leave it free at the first point, where nothing uses it."""
    points = {when: first_value(quantity, when) for when in system.times}
    first = quantity.at.get(system.times[0], quantity.sample)
    if system.time_grid.is_discretised and not first.is_fixed() and len(points) > 1:
        unused = points[system.times[0]]
        if unused is None or not whole[0] <= exact(unused) <= whole[1]:
            points[system.times[0]] = points[system.times[1]]
    if None in points.values():
        return ((exact(system.times[0]), *whole),)
    sample, between = quantity.sample, {}
    if None not in quantity.at:
        between = between_the_points(system, sample.parent_component(), sample.index())
    return _through(points, between)


def _through(points: Mapping[Any, Any], between: Mapping[Any, list[float]]) -> Profile:
    """From each point to the next: their two values, and what a rule gives between them."""
    pieces = []
    for (when, here), (_, there) in pairwise(sorted(points.items())):
        values = [exact(number) for number in (here, there, *between.get(when, ()))]
        pieces.append((exact(when), min(values), max(values)))
    return tuple(pieces)


def _together(sources: list[Profile], first: fmpq) -> Profile:
    """Their hull from the model's first time point on. Each source's first piece reaches back."""
    if not (sources and all(sources)):
        return ()
    pieces = []
    for when in sorted({max(piece[0], first) for source in sources for piece in source} | {first}):
        places = (bisect_right(source, when, key=lambda piece: piece[0]) for source in sources)
        own = [source[max(at - 1, 0)] for source, at in zip(sources, places, strict=True)]
        pieces.append((when, min(piece[1] for piece in own), max(piece[2] for piece in own)))
    return tuple(pieces)


def _merged(pieces: Profile) -> Profile:
    """Neighbours become one where that widens neither, or by as little as keeps them few."""
    spread, slack = pieces[-1][2] - pieces[-1][1], fmpq(0)
    while True:
        merged, narrowest = [pieces[0]], pieces[0][2] - pieces[0][1]
        for when, lo, hi in pieces[1:]:
            since, least, most = merged[-1]
            least, most, narrowest = min(least, lo), max(most, hi), min(narrowest, hi - lo)
            if most - least <= narrowest + slack:
                merged[-1] = since, least, most
            else:
                merged.append((when, lo, hi))
                narrowest = hi - lo
        if len(merged) <= _MOST_PIECES:
            return tuple(merged)
        slack = max(slack * 3 / 2, spread / 1000)
