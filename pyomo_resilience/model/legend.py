"""How results are shown to people: under their tags, in their units, in times that they read."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_resilience.numerics.algebra.display import rounded, short_name

NONE = "–"
_NOISE = 1e-9
_PRESSURE_DATUM = re.compile(r"(bar|psi|Pa|cm2) ?\(?[ag]\)?$")  # which a difference has none of
_SECONDS = {"µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
TIME_UNITS = tuple(_SECONDS)
_MODEL_SECONDS = _SECONDS | {"us": 1e-6, "μs": 1e-6, "week": 604800.0, "a": 31557600.0}
_USED_BELOW = {"µs": 1e-4, "ms": 0.1, "s": 120.0, "min": 7200.0, "h": 259200.0, "d": math.inf}


@dataclass(frozen=True)
class TripTime:
    """A trip as a table of limits states it."""

    tag: str
    response: float | None  # its delay and its longest stroke, in the model's time
    has_trip_point: bool


@dataclass(frozen=True)
class Label:
    """A reading x in `unit` is x * size + zero in the model's units."""

    tag: str = ""
    unit: str = ""
    size: float = 1.0
    zero: float = 0.0
    declared: str = ""  # the model's unit, which documents show where the user wrote none
    remarks: Mapping[str, str] = field(default_factory=dict)  # the other columns of its table
    trips: tuple[TripTime, ...] = ()

    def reading(self, number: Any) -> Any:
        """Of a float or an array."""
        return (number - self.zero) / self.size

    def figure(self, number: float, digits: int = 7, up: bool | None = None) -> str:
        """With `up`, it is rounded that way."""
        if (self.size, self.zero) != (1.0, 0.0) and math.isfinite(number):
            largest = max(abs(number), abs(self.zero)) / self.size or 1.0
            number = round(self.reading(number), 11 - math.floor(math.log10(largest))) + 0.0
        if up is None or not math.isfinite(number):
            return f"{number:.{digits}g}"
        return rounded(number, up=up, digits=digits)

    def with_unit(self, figure: str) -> str:
        return f"{figure} {self.unit}".strip()

    def amount(self, number: float, digits: int = 7, up: bool | None = None) -> str:
        return self.with_unit(self.figure(number, digits, up))

    def difference(self, number: float) -> str:
        return Label(unit=_PRESSURE_DATUM.sub(r"\1", self.unit), size=self.size).amount(number)

    def titled(self, name: str) -> str:
        """For an axis."""
        name = f"{self.tag} ({name})" if self.tag not in ("", name) else name
        return f"{name} [{self.unit}]" if self.unit else name


_PLAIN = Label()


@dataclass(frozen=True)
class Legend:
    """No proof depends on it. Without one, everything is in the model's names and numbers."""

    plant: str = ""
    labels: Mapping[str, Label] = field(default_factory=dict)  # by full name, and by "unit.key"
    time_units: tuple[str, ...] = ()  # in which the user wrote times
    is_stated: bool = False  # it holds more than the model itself declares

    def with_declared_units(self) -> Legend:
        labels = {name: replace(x, unit=x.unit or x.declared) for name, x in self.labels.items()}
        return replace(self, labels=labels)

    def of(self, name: str, unit: str = "") -> Label:
        """By full name, or by a unit's key."""
        return self.labels.get(f"{unit}.{name}") or self.labels.get(name, _PLAIN)

    def name(self, name: str, unit: str = "") -> str:
        return self.of(name, unit).tag or name

    def limit(self, name: str, is_upper: bool, level: float, unit: str = "") -> str:
        amount = self.of(name, unit).amount(level, 10)
        return f"{self.name(name, unit)} {'≤' if is_upper else '≥'} {amount}"

    def point(self, point: Mapping[str, float], unit: str) -> str:
        return ", ".join(
            f"{self.of(name).tag or short_name(name, unit)} = {self.of(name).amount(value, 6)}"
            for name, value in point.items()
        )

    def clock(self, time: float, model_unit: str, keep_round: bool = True) -> Label:
        """The unit in which a time reads best: the user's or the model's, where either will do."""
        own = _MODEL_SECONDS.get(model_unit)
        if own is None or not 0 < time < math.inf:
            return Label(unit=model_unit)
        written = sorted(self.time_units, key=_SECONDS.__getitem__, reverse=True)
        clocks = [Label(unit=u, size=_MODEL_SECONDS[u] / own) for u in (*written, model_unit)]
        clocks = [clock for clock in clocks if clock.reading(time) > 1 - _NOISE]
        seconds = time * own * (1 + _NOISE)
        for clock in clocks:
            if seconds < _USED_BELOW.get(clock.unit, math.inf):
                return clock
        unit = next(unit for unit, below in _USED_BELOW.items() if seconds < below)
        usual = Label(unit=unit, size=_SECONDS[unit] / own)
        if not keep_round:
            return usual
        # A round time, such as a horizon, must read the same whichever way it is rounded.
        exact = (c for c in (usual, *clocks) if c.figure(time, 4, True) == c.figure(time, 4, False))
        return next((clock for clock in exact if clock.reading(time) < 1e6), usual)

    def time(self, time: float | None, model_unit: str, *, up: bool | None) -> str:
        """Four digits, rounded to the side asked for, and all those before the point."""
        if time is None or math.isinf(time):
            return NONE if time is None else "∞"
        clock = self.clock(time, model_unit)
        if up is None:  # as the user stated it
            return clock.amount(time, 6)
        shown = clock.reading(time)
        return clock.amount(time, len(str(int(shown))) if 1e3 <= shown < 1e6 else 4, up)


def time_unit_of(seconds: float) -> str | None:
    return next((unit for unit, size in _SECONDS.items() if math.isclose(size, seconds)), None)
