"""Lets scenarios that set different fixed data share a reading, in which all those are symbols.

That reading, its audit and its assumptions cover every value that any of them sets. So a scenario's
plant may be taken from it, with the model's values put in for the data that only others set. This
is done only if the others then leave no trace: with every value put in, the plant must be the one
that is read with no such symbol. Where it is not, the scenarios are tried again in two halves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass, replace
from typing import Any

from pyomo_resilience.model.question import InstrumentedPlant
from pyomo_resilience.numerics.algebra.expression import Expr, constant
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.reading.extraction.options import Exposure

from .readings import Readings

_Settings = tuple[tuple[str, tuple[float, ...]], ...]
_FEWEST = 6  # different sets of data, for which two readings and the risk of wasting them pay


class SharedData:
    """The plants of a study's exposures."""

    def __init__(self, readings: Readings, exposures: Iterable[Exposure]) -> None:
        self._readings = readings
        self._waiting: dict[Exposure, dict[_Settings, None]] = {}  # by the rest of their reading
        self._joint: dict[Exposure, _JointReading] = {}
        self._found: dict[Exposure, list[InstrumentedPlant]] = {}
        for essential in filter(None, map(self._essential, exposures)):
            self._waiting.setdefault(replace(essential, settings=()), {})[essential.settings] = None

    def _essential(self, exposure: Exposure) -> Exposure | None:
        """None if it shares no data. Where a sensor's error goes depends on which are symbols."""
        if exposure.sensors or self._readings.has_phases:
            return None
        return self._readings.essential(exposure)

    def plants(self, exposure: Exposure) -> list[InstrumentedPlant]:
        """Return a scenario's plant in each interpretation of the model."""
        if exposure not in self._found:
            joint = self._joint_reading(exposure)
            found = [joint.plant(exposure)] if joint else self._readings.plants(exposure)
            self._found[exposure] = found
        return self._found[exposure]

    def _joint_reading(self, exposure: Exposure) -> _JointReading | None:
        if (essential := self._essential(exposure)) is None:
            return None
        rest = replace(essential, settings=())
        groups = [list(self._waiting.pop(rest, ()))]
        for group in (group for group in groups if len(group) >= _FEWEST):
            if (joint := _JointReading(self._readings, rest, group)).leaves_no_trace():
                self._joint |= {replace(rest, settings=settings): joint for settings in group}
            else:
                groups += [group[: len(group) // 2], group[len(group) // 2 :]]
        return self._joint.get(essential)


class _JointReading:
    def __init__(self, readings: Readings, rest: Exposure, group: list[_Settings]) -> None:
        self._readings, self._rest = readings, rest
        ends: dict[str, list[float]] = {}
        for name, own in (setting for settings in group for setting in settings):
            ends.setdefault(name, []).extend(own)
        self._settings = {name: (min(v), max(v)) if v else () for name, v in ends.items()}
        self._common = set(ends).intersection(*map(dict, group))
        self._values: dict[str, Expr] = {}  # of the data that are symbols only in this reading
        self._known: dict[tuple[Expr, frozenset[str]], Expr] = {}

    def leaves_no_trace(self) -> bool:
        plain = replace(self._rest, settings=tuple((name, ()) for name in sorted(self._common)))
        try:
            (least,), most = self._readings.plants(plain), self._with_all_symbols(plain)
            symbols = set(most.symbols.values())
            ranges = {u: most.ranges[u] for u in symbols - least.ranges.keys()}
            if len(symbols) < len(most.symbols) or any(lo < hi for lo, hi in ranges.values()):
                return False  # one has two names, or has no single value
            self._values = {u: constant(lo) for u, (lo, _) in ranges.items()}
            return self._without_others(most, plain) == least
        except Exception:  # each scenario that it concerns will meet it again by itself
            return False

    def plant(self, exposure: Exposure) -> InstrumentedPlant:
        return self._without_others(self._with_all_symbols(exposure), exposure)

    def _with_all_symbols(self, exposure: Exposure) -> InstrumentedPlant:
        settings = dict(exposure.settings) | self._settings
        return self._readings.plants(replace(exposure, settings=tuple(sorted(settings.items()))))[0]

    def _without_others(self, plant: InstrumentedPlant, exposure: Exposure) -> InstrumentedPlant:
        symbols = {name: plant.symbols[name] for name, _ in exposure.settings}
        others = frozenset(self._values.keys() - symbols.values())

        def with_values(expr: Expr) -> Expr:
            if not (names := expr.symbols & others):
                return expr
            if (expr, names) not in self._known:
                self._known[expr, names] = substitute(expr, {u: self._values[u] for u in names})
            return self._known[expr, names]

        return replace(
            _mapped(plant, with_values),
            symbols=symbols,
            strokes={u: plant.strokes[u] for u in symbols.values()},
            ranges={u: ends for u, ends in plant.ranges.items() if u not in others},
        )


def _mapped(item: Any, change: Callable[[Expr], Expr]) -> Any:
    """Change each expression in plain data. Whatever is left as it was stays the same object."""
    if isinstance(item, Expr):
        return change(item)
    if isinstance(item, tuple):
        parts: dict[Any, Any] = dict(enumerate(item))
    elif isinstance(item, dict):
        parts = item
    elif is_dataclass(item):
        parts = {each.name: getattr(item, each.name) for each in fields(item)}
    else:
        return item
    changed = {key: new for key, old in parts.items() if (new := _mapped(old, change)) is not old}
    if not changed:
        return item
    if isinstance(item, tuple):
        return tuple((parts | changed).values())
    return item | changed if isinstance(item, dict) else replace(item, **changed)
