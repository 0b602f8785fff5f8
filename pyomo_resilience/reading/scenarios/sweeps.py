"""The scenarios of a sweep: every single failure of an input or a sensor, and their pairs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from graphlib import TopologicalSorter
from itertools import combinations, product
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.failure_text import cause_text, error_text
from pyomo_resilience.model.question import InstrumentedPlant
from pyomo_resilience.model.scenarios import Scenario, Stuck
from pyomo_resilience.numerics.algebra.display import significant
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.numerics.algebra.numeric import evaluate
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.quantities import Quantity, first_value
from pyomo_resilience.reading.extraction.options import Exposure, Purpose
from pyomo_resilience.reading.extraction.reader import read_in_time

from .control_system import ControlSystem
from .instruments import Instruments
from .measurements import measured
from .missing_controllers import nonlinear_original
from .plants import Plants
from .resolution import ModelNames
from .thresholds import normal_point, threshold_at_limit
from .transmitters import FurtherTransmitters

MOST_SCENARIOS = 100_000  # which would take a day, at a second each
# The default error, in distances to the limit: enough for a law to steer past it.
_TIMES_THE_ROOM = 2
_SHARE_OF_THE_VALUE = 0.2
_NUDGE = 1e-6  # the finite-difference step for a law's gain


def swept(model: Any, template: Scenario, pairs: bool) -> list[Scenario]:
    """Return the scenarios. The template's `sensors` are error sizes, and the rest is copied."""
    resolved = (names := ModelNames.of(model)).resolved(template)
    for name, size in resolved.sensors.items():
        if not isinstance(size, float) or size < 0:
            raise ModelError(f"errors: for {name}, give one positive size. Both signs are tried.")
    # A relief has no transmitter.
    further = FurtherTransmitters(names, Exposure.of(replace(resolved, reliefs=())))
    extraction = read_in_time(model, Purpose.TUBES, further.exposure)
    # Sensors fail one at a time here, so naming one says nothing about the others.
    plants = Plants(extraction)
    control = plants.control
    plant = plants.plant(Instruments(control))
    sizes = dict(_default_sizes(control, plant))
    sizes |= {
        name: size for name, size in resolved.sensors.items() if name not in further.variables
    }
    inputs = [u for unit in extraction.network.values() for u in unit.inputs if u.can_fail]
    parts = [_of_an_input(u.symbol, *map(nearest, u.range)) for u in inputs]
    parts += [_of_a_sensor(control, name, size) for name, size in sizes.items() if size]
    for tag, variable in further.variables.items():
        usual = sizes.get(variable) or _size(control, plant, control.named[variable])
        if size := resolved.sensors.get(tag, usual):
            parts.append(_of_a_transmitter(tag, size))
    if not parts:
        raise ModelError(
            "There is nothing to sweep: no input can fail, and no law, alarm or trip reads a "
            "sensor. State what a fault can move with annotate(inputs=...)."
        )
    groups: list[tuple[Scenario, ...]] = [(failure,) for part in parts for failure in part]
    if pairs:
        _refuse_too_many(len(groups) + (len(groups) ** 2 - sum(len(p) ** 2 for p in parts)) // 2)
        groups += [both for two in combinations(parts, 2) for both in product(*two)]
    return [
        replace(
            template,
            name=" and ".join(failure.name for failure in group),
            causes={name: to for failure in group for name, to in failure.causes.items()},
            sensors=_with_sound_ones(
                control, sizes, {n: e for failure in group for n, e in failure.sensors.items()}
            ),
        )
        for group in groups
    ]


def with_each_failed(scenarios: Iterable[Scenario]) -> list[Scenario]:
    """Each scenario, and after it a copy for each of its safeguards that acts, with that failed."""
    found, scenarios = [], list(scenarios)
    _refuse_too_many(sum(1 + sum(bool(x.actions) for x in s.listed) for s in scenarios))
    for scenario in scenarios:
        found.append(scenario)
        found += [
            replace(scenario, name=f"{scenario.name}, {tag} failed", failed=[*scenario.failed, tag])
            for tag, safeguard in scenario.working.items()
            if safeguard.actions
        ]
    return found


def _refuse_too_many(count: int) -> None:
    if count > MOST_SCENARIOS:
        raise ModelError(
            f"The sweep would have {count:,} scenarios, and the limit is {MOST_SCENARIOS:,}. Sweep "
            "the single failures first, and combine only those that come near a limit."
        )


def _with_sound_ones(
    control: ControlSystem, sizes: Mapping[str, float], errors: dict[str, Any]
) -> dict[str, Any]:
    """Add a zero error for each sensor that is known to be separate from the failed ones."""
    sound = [name for name, size in sizes.items() if not size] if errors else []
    for name in (name for name in errors if name in sizes):
        quantity = control.named.get(name) or control.system.quantities[name]
        if (source := nonlinear_original(control, quantity)) is not None and source.name in sizes:
            sound.append(source.name)
    return errors | {name: 0.0 for name in sound if name not in errors}


def _of_an_input(name: str, lo: float, hi: float) -> list[Scenario]:
    amounts = (lo, hi, (lo, hi)) if lo < hi else (lo,)
    return [Scenario(cause_text(name, amount), causes={name: amount}) for amount in amounts]


def _of_a_transmitter(name: str, size: float) -> list[Scenario]:
    return [Scenario(error_text(name, e), sensors={name: e}) for e in (size, -size, Stuck())]


def _of_a_sensor(control: ControlSystem, name: str, size: float) -> list[Scenario]:
    """Return a sensor's failures. If its controller drives no input, they are two set points."""
    quantity = control.named.get(name) or control.system.quantities[name]
    if not (set_points := _uncut_set_points(control, quantity)):
        return _of_a_transmitter(name, size)
    return [
        Scenario(error_text(name, error), causes={n: at - error for n, at in set_points.items()})
        for error in (size, -size)
    ]


def _uncut_set_points(control: ControlSystem, quantity: Quantity) -> dict[str, float]:
    """Return the set points of the IDAES controllers that alone read it, and drive no input."""
    same = {q for q, slope in control.aliases(quantity).items() if slope == 1}
    readers = [*control.laws.values(), *control.switches]
    read = control.upstream(readers, control.states - control.controller_states)
    if not same.isdisjoint(read):
        return {}
    found = {}
    for block in {e.block for e in control.definition.values()}:
        if idaes.adapter(block).is_controller:
            reading = next(iter(block.process_var.values()))
            if any(reading is data for q in same for data in q.at.values()):
                values = {data.value if data.fixed else None for data in block.setpoint.values()}
                if len(values) > 1 or None in values:
                    return {}
                found[block.setpoint.name] = values.pop()
    return dict(sorted(found.items()))


def _default_sizes(control: ControlSystem, plant: InstrumentedPlant) -> Iterator[tuple[str, float]]:
    """Yield a default size of error for each variable that is measured in any interpretation."""
    exposure, named = control.exposure, control.named
    readers = [*control.laws.values(), *control.switches]
    found, covered = measured(control, readers), set()
    physics = control.physics(control.controller_states | control.open_states)
    for name, sized in ((name, named[name]) for name in exposure.sensors):
        # A size given for a variable's only measured copy covers the variable too.
        same = [sized] if sized in found or name in exposure.sound else control.originals(sized)
        covered |= {q for each in same for q in control.aliases(each)}
    for quantity in found:
        if quantity not in covered:
            covered |= control.aliases(quantity).keys()
            if (size := _size(control, plant, quantity)) is not None:
                yield quantity.name, size
            # A signal that is normally zero and drives nothing physical is internal to a
            # controller.
            elif quantity not in control.definition or quantity in physics:
                raise ModelError(
                    f"{quantity.name} is measured, but has no limit and no normal value by which "
                    f"to size its error. Give sweep(errors={{{quantity.name!r}: ...}}). If it is a "
                    "controller's state, list it in annotate(controller_states=[...])."
                )


def _size(control: ControlSystem, plant: InstrumentedPlant, quantity: Quantity) -> float | None:
    extraction = control.extraction
    expr = extraction.value(quantity)
    point = normal_point(plant)
    if expr.symbols <= point.keys():
        normal = float(evaluate(expr, point))
    else:
        normal = first_value(quantity, extraction.system.times[0]) or 0.0
    limits = (threshold_at_limit(plant, expr, is_above) for is_above in (True, False))
    size = max(
        (_TIMES_THE_ROOM * abs(limit - normal) for limit in limits if limit is not None),
        default=_SHARE_OF_THE_VALUE * abs(normal),
    )
    size = size or max(_moving_sizes(control, plant, quantity), default=0.0)
    return significant(size, 2) if 0 < size < math.inf else None


def _moving_sizes(
    control: ControlSystem, plant: InstrumentedPlant, quantity: Quantity
) -> Iterator[float]:
    """For a state that is normally zero, yield the error that moves each law appreciably."""
    normal = normal_point(plant)
    if quantity.name not in normal:
        return
    nudged = normal | {quantity.name: normal[quantity.name] + _NUDGE}
    before, after = (_with_signals(plant, point) for point in (normal, nudged))
    for u in control.inputs:
        law = control.laws.get(control.system.quantities[u.symbol])
        if law is None or not (expr := control.extraction.value(law)).symbols <= before.keys():
            continue
        if gain := abs(float(evaluate(expr, after) - evaluate(expr, before))) / _NUDGE:
            yield _SHARE_OF_THE_VALUE * nearest(u.range[1] - u.range[0]) / gain


def _with_signals(plant: InstrumentedPlant, point: dict[str, float]) -> dict[str, float]:
    """Extend a point with the values of the signals and laws, which a cascade may read."""
    defined, values = plant.laws | plant.signals, dict(point)
    for name in TopologicalSorter({n: expr.symbols for n, expr in defined.items()}).static_order():
        if name in defined and defined[name].symbols <= values.keys():
            values[name] = float(evaluate(defined[name], values))
    return values
