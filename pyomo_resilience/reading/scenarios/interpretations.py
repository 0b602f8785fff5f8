"""Enumerates the ways in which sensor errors could be wired, and makes a plant for each.

The choices are whether an open state is a controller's or physical, and whether a variable that
follows from a faulty reading shares that transmitter or has its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, islice

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.plant import Barrier
from pyomo_resilience.model.question import InstrumentedPlant
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.reduction.index_reduction import bounded_work
from pyomo_resilience.wording import listing

from .control_system import ControlSystem
from .instruments import CannotFollow, Instruments
from .measurements import measured
from .missing_controllers import lawless_inputs, refuse_uncut_controllers, unfollowed_errors
from .plants import Plants

MAX_INTERPRETATIONS = 16
_MAX_TRIED = 8 * MAX_INTERPRETATIONS  # many choices give the same plant

# For a state, whether it is a controller's. For a signal, whether it shares the error.
Choices = dict[Quantity, bool]


def interpreted_plants(source: Plants, control: ControlSystem) -> list[InstrumentedPlant]:
    """Return one plant for each interpretation. The first has every limit.

    There is only one unless a sensor has an error and the model leaves a choice.
    """
    if control.exposure.sensors == control.exposure.sound:
        return [source.plant(Instruments(control))]
    with bounded_work("the control system"):
        wirings = _Wirings(control)
    wired = {instruments: source.plant(instruments) for instruments, _ in wirings.found}
    assumptions = [*wirings.assumptions, *unfollowed_errors(wired)]
    plants = []
    for instruments, choices in wirings.found:
        plant = wired[instruments]
        lawless = lawless_inputs(instruments, plant)
        limits = dict(wirings.limits(instruments, plant))
        plants.append(
            replace(
                plant,
                limits=plant.limits if limits == plant.limits else limits,
                assumptions=(*plant.assumptions, *assumptions, *lawless),
                notes=(*map(instruments.note, instruments.faulty), *plant.notes),
                interpretation=wirings.described(choices),
            )
        )
    return sorted(plants, key=lambda plant: -len(plant.limits))


class _Wirings:
    """Searches the choices. `found` has each distinct wiring, with the choices that give it."""

    def __init__(self, control: ControlSystem) -> None:
        self._control, self._system = control, control.system
        exposure, named, self._switches = control.exposure, control.named, control.switches
        acting = [*control.laws.values(), *(named[name] for name in exposure.trips)]
        self._acting = control.upstream(acting)
        self.assumptions: list[str] = []
        widest = Instruments(control)
        refuse_uncut_controllers(widest)
        self._states = self._in_doubt(widest)
        self.found: list[tuple[Instruments, Choices]] = []
        self._find()
        self._refuse_idle_errors()

    def _in_doubt(self, widest: Instruments) -> list[Quantity]:
        """Return the open states that an error could enter, and that a law or a switch reads."""
        control, found = self._control, []
        read = self._acting | control.upstream(self._switches)
        for state in sorted(control.open_states & read, key=lambda x: x.name):
            if not widest.is_exposed(control.rate_of[state]):
                continue
            try:
                is_entered = state.name in Instruments(control, frozenset([state])).rates
                why = "it was eliminated in favour of another variable"
            except CannotFollow:
                is_entered, why = None, "the error cannot be followed through its equation"
            if is_entered and state.name in control.rates:
                found.append(state)
            elif is_entered is not False and control.has_a_controllers_form(state):
                self.assumptions.append(
                    f"{state.name} is assumed to be physical, and so to take no sensor's error: "
                    f"{why}. Say whether it is with annotate(controller_states=[...])."
                )
        return found

    def _find(self) -> None:
        states = self._states
        subsets = (
            frozenset(subset)
            for size in range(len(states), -1, -1)
            for subset in combinations(states, size)
        )
        is_few = 2 ** len(states) <= _MAX_TRIED
        allowed = filter(self._is_allowed, subsets) if is_few else ()
        tried = (each for filters in allowed for each in self._with_each_choice(filters))
        for instruments, choices in islice(tried, _MAX_TRIED):
            self._add(instruments, choices)
            if len(self.found) > MAX_INTERPRETATIONS:
                break
        if is_few and len(self.found) <= MAX_INTERPRETATIONS and next(tried, None) is None:
            return
        names = {q.name for _, choices in self.found for q in choices} | {x.name for x in states}
        self.found.clear()
        likely = frozenset(filter(self._control.has_a_controllers_form, states))
        for filters in (likely, frozenset[Quantity]()):
            self._add(*next(self._with_each_choice(filters)))
        self.assumptions.append(
            f"The model leaves more than {MAX_INTERPRETATIONS} ways for the sensors' errors to go, "
            f"through {listing(sorted(names))}. It is assumed that they enter every such state "
            "that has the form of an integrator or a filter, or none. State "
            "annotate(controller_states=[...]), and name in sensors, with 0, each variable that "
            "has a transmitter of its own."
        )

    def _with_each_choice(
        self, filters: frozenset[Quantity]
    ) -> Iterator[tuple[Instruments, Choices]]:
        """Yield the wiring for each choice of shared transmitters, branching as errors spread."""
        todo: list[Choices] = [{}]
        while todo:
            made = todo.pop()

            def shares(quantity: Quantity, made: Choices = made) -> bool:
                if quantity not in made:
                    todo.append(made | {quantity: False})
                return made.setdefault(quantity, True)

            instruments = Instruments(self._control, filters, shares)
            yield instruments, {x: x in filters for x in self._states} | made

    def _add(self, instruments: Instruments, choices: Choices) -> None:
        def wiring(each: Instruments) -> object:
            return each.laws, each.readings, each.rates

        if all(wiring(instruments) != wiring(other) for other, _ in self.found):
            self.found.append((instruments, choices))

    def _is_allowed(self, filters: frozenset[Quantity]) -> bool:
        """Whether these open states could together belong to the control system.

        They must drive no physical state except through an input, and one that affects no limit or
        switch must have the form of a filter or an integrator.
        """
        if not filters:
            return True
        control = self._control
        if not filters.isdisjoint(control.upstream(set(self._states) - filters)):
            return False
        guarded = self._checked(filters)
        idle = filters - control.upstream_through_laws(guarded + self._switches)
        return bool(guarded) and all(map(control.has_a_controllers_form, idle))

    def _checked(self, filters: frozenset[Quantity]) -> list[Quantity]:
        """Return the guarded quantities to check, if these are the controllers' states.

        A limit on a state that does not look like a controller's is checked only where that state
        is physical. A tank must not be reported to overflow because it was fed a false flow.
        """
        control = self._control
        misled = control.downstream(
            x
            for x in control.downstream(filters) & control.open_states
            if x not in self._acting
            or not (control.has_a_controllers_form(x) or control.is_in_an_observer(x))
        )
        return [q for q in control.guarded if (q.state or q) not in misled]

    def limits(
        self, instruments: Instruments, plant: InstrumentedPlant
    ) -> Iterator[tuple[str, Barrier]]:
        """Yield the limits to check. One on a controller's own signal includes the error."""
        control, checked = self._control, set(self._checked(instruments.filters))
        for name, limit in plant.limits.items():
            unit = control.extraction.units.get(limit.unit)
            guarded = unit and (unit.barrier if limit.key == "barrier" else None)
            if unit and limit.key in unit.roles.limits:
                guarded = unit.keys[limit.key]
            if not guarded:  # the boundary of a phase regime
                yield name, limit
            elif guarded in checked:
                is_own = guarded in control.definition and guarded not in instruments.physics
                if is_own and not control.read_by([guarded]).isdisjoint(instruments.states):
                    error = instruments.reading(guarded) - control.extraction.value(guarded)
                    limit = limit.with_expr(limit.expr + error)
                yield name, limit

    def described(self, choices: Choices) -> tuple[str, ...]:
        """Describe the choices in which this interpretation differs from some other."""

        def clause(quantity: Quantity, is_reached: bool) -> str:
            if quantity in self._states:
                return "a controller's state" if is_reached else "physical"
            return "read through the faulty sensor" if is_reached else "measured apart"

        return tuple(
            f"{quantity.name} is {clause(quantity, choice)}"
            for quantity, choice in choices.items()
            if any(other.get(quantity, choice) != choice for _, other in self.found)
        )

    def _refuse_idle_errors(self) -> None:
        control = self._control
        for sensor in self.found[0][0].faulty:
            reached = (part for each, _ in self.found for part in each.reaches(sensor))
            if not any(any(part.values()) for part in reached):
                readers = [*control.laws.values(), *self._switches]
                read = listing(q.name for q in measured(control, readers))
                raise ModelError(
                    f"The error of the sensor {sensor} reaches nothing: no law, alarm or trip "
                    f"reads it{read and f' (they read {read})'}. Name what they read. If a "
                    "controller reads it, list what that controller moves under inputs."
                )
