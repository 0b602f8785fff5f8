"""The scenarios of a sweep: every single failure of an input or a sensor, and their pairs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations, product
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.amounts import Stuck
from pyomo_resilience.model.failure_text import cause_text, error_text
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.options import Exposure, Purpose
from pyomo_resilience.reading.extraction.reader import read_in_time

from .control_system import ControlSystem
from .error_sizes import ErrorSizes
from .instruments import Instruments
from .missing_controllers import nonlinear_original
from .plants import Plants
from .resolution import ModelNames
from .transmitters import FurtherTransmitters

MOST_SCENARIOS = 100_000  # which would take a day, at a second each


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
    usual, sensors = ErrorSizes(control, plants.plant(Instruments(control))), _Sensors(control)
    sizes = dict(usual.defaults())
    sizes |= {
        name: size for name, size in resolved.sensors.items() if name not in further.variables
    }
    inputs = [u for unit in extraction.network.values() for u in unit.inputs if u.can_fail]
    parts = [_of_an_input(u.symbol, *map(nearest, u.range)) for u in inputs]
    parts += [sensors.failures(name, size) for name, size in sizes.items() if size]
    for tag, variable in further.variables.items():
        default = sizes.get(variable) or usual.of(control.named[variable])
        if size := resolved.sensors.get(tag, default):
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


class _Sensors:
    def __init__(self, control: ControlSystem) -> None:
        self._control = control
        readers = [*control.laws.values(), *control.switches]
        self._read = control.upstream(readers, control.states - control.controller_states)
        blocks = {e.block for e in control.definition.values()}
        self._controllers = [block for block in blocks if idaes.adapter(block).is_controller]

    def failures(self, name: str, size: float) -> list[Scenario]:
        """If its controller drives no input, they are two set points."""
        quantity = self._control.named.get(name) or self._control.system.quantities[name]
        if not (set_points := self._uncut_set_points(quantity)):
            return _of_a_transmitter(name, size)
        return [
            Scenario(error_text(name, e), causes={n: at - e for n, at in set_points.items()})
            for e in (size, -size)
        ]

    def _uncut_set_points(self, quantity: Quantity) -> dict[str, float]:
        """Return the set points of the IDAES controllers that alone read it, and drive no input."""
        same = {q for q, slope in self._control.aliases(quantity).items() if slope == 1}
        if not same.isdisjoint(self._read):
            return {}
        found = {}
        for block in self._controllers:
            reading = next(iter(block.process_var.values()))
            if any(reading is data for q in same for data in q.at.values()):
                values = {data.value if data.fixed else None for data in block.setpoint.values()}
                if len(values) > 1 or None in values:
                    return {}
                found[block.setpoint.name] = values.pop()
        return dict(sorted(found.items()))
