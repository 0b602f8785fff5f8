"""The size of error that a sweep gives a sensor, where the user has stated none."""

from __future__ import annotations

import math
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from graphlib import TopologicalSorter

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.question import InstrumentedPlant
from pyomo_resilience.numerics.algebra.display import significant
from pyomo_resilience.numerics.algebra.expression import Expr, nearest
from pyomo_resilience.numerics.algebra.numeric import evaluate
from pyomo_resilience.reading.extraction.components.quantities import Quantity, first_value

from .control_system import ControlSystem
from .measurements import measured
from .thresholds import normal_point, threshold_at_limit

# The default error, in distances to the limit: enough for a law to steer past it.
_TIMES_THE_ROOM = 2
_SHARE_OF_THE_VALUE = 0.2
_NUDGE = 1e-6  # the finite-difference step for a law's gain


class ErrorSizes:
    def __init__(self, control: ControlSystem, plant: InstrumentedPlant) -> None:
        self._control, self._plant, self._normal = control, plant, normal_point(plant)

    def defaults(self) -> Iterator[tuple[str, float]]:
        """Yield a size for each variable that is measured in any interpretation."""
        control = self._control
        exposure, named = control.exposure, control.named
        readers = [*control.laws.values(), *control.switches]
        found, covered = dict.fromkeys(measured(control, readers)), set()
        physics = control.physics(control.controller_states | control.open_states)
        for name, sized in ((name, named[name]) for name in exposure.sensors):
            # A size given for a variable's only measured copy covers the variable too.
            same = [sized] if sized in found or name in exposure.sound else control.originals(sized)
            covered |= {q for each in same for q in control.aliases(each)}
        for quantity in found:
            if quantity not in covered:
                covered.update(control.aliases(quantity))
                if (size := self.of(quantity)) is not None:
                    yield quantity.name, size
                # A signal that is normally zero and drives nothing physical is internal to a
                # controller.
                elif quantity not in control.definition or quantity in physics:
                    raise ModelError(
                        f"{quantity.name} is measured, but has no limit and no normal value by "
                        f"which to size its error. Give sweep(errors={{{quantity.name!r}: ...}}). "
                        "If it is a controller's state, list it in "
                        "annotate(controller_states=[...])."
                    )

    def of(self, quantity: Quantity) -> float | None:
        extraction = self._control.extraction
        expr = extraction.value(quantity)
        if expr.symbols <= self._normal.keys():
            normal = _value(expr, self._normal)
        else:
            normal = first_value(quantity, extraction.system.times[0]) or 0.0
        limits = (threshold_at_limit(self._plant, expr, is_above) for is_above in (True, False))
        size = max(
            (_TIMES_THE_ROOM * abs(limit - normal) for limit in limits if limit is not None),
            default=_SHARE_OF_THE_VALUE * abs(normal),
        )
        size = size or max(self._gains.moving_sizes(quantity.name), default=0.0)
        return significant(size, 2) if 0 < size < math.inf else None

    @cached_property
    def _gains(self) -> _Gains:
        return _Gains(self._control, self._plant, self._normal)


class _Gains:
    """The laws in normal operation. A nudge is followed only to the signals that it reaches."""

    def __init__(
        self, control: ControlSystem, plant: InstrumentedPlant, normal: dict[str, float]
    ) -> None:
        self._normal, self._defined = normal, plant.laws | plant.signals
        self._users = defaultdict[str, list[str]](list)
        for name, expr in self._defined.items():
            for read in expr.symbols:
                self._users[read].append(name)
        self._values = dict(self._with_signals(self._defined, normal))
        # By each symbol that it reads: a law, and the width of its input's range.
        self._laws = defaultdict[str, list[tuple[Expr, float]]](list)
        for u in control.inputs:
            law = control.laws.get(control.system.quantities[u.symbol])
            if law is None:
                continue
            if (expr := control.extraction.value(law)).symbols <= self._values.keys():
                for read in expr.symbols:
                    self._laws[read].append((expr, nearest(u.range[1] - u.range[0])))

    def _with_signals(self, names: Iterable[str], *point: dict[str, float]) -> Mapping[str, float]:
        """Extend a point with the values of these signals and laws, which a cascade may read."""
        wanted = {name: self._defined[name].symbols for name in names}
        values = ChainMap({}, *point)
        for name in TopologicalSorter(wanted).static_order():
            if name in wanted and all(read in values for read in wanted[name]):
                values[name] = _value(self._defined[name], values)
        return values

    def moving_sizes(self, name: str) -> Iterator[float]:
        """For a state that is normally zero, yield the error that moves each law appreciably."""
        if name not in self._normal:
            return
        reached, todo = set[str](), [name]
        while todo:
            todo += (new := set(self._users[todo.pop()]) - reached)
            reached |= new
        after = self._with_signals(reached, {name: self._normal[name] + _NUDGE}, self._values)
        for expr, width in (law for read in (name, *reached) for law in self._laws[read]):
            if gain := abs(_value(expr, after) - _value(expr, self._values)) / _NUDGE:
                yield _SHARE_OF_THE_VALUE * width / gain


def _value(expr: Expr, point: Mapping[str, float]) -> float:
    return float(evaluate(expr, {name: point[name] for name in expr.symbols}))
