"""`extract`: the stages of extraction in order, and the Network that they give."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.dae import ContinuousSet

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.symbols import derivative
from pyomo_resilience.numerics.algebra.expression import ZERO, Expr, TooLarge, symbol
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.reading.annotation.components import is_length, lineage, spatial
from pyomo_resilience.reading.annotation.holdups import holdup_argument
from pyomo_resilience.reading.audit.checks import audit
from pyomo_resilience.reading.audit.claimed_reading import ClaimedReading
from pyomo_resilience.wording import listing

from . import idaes, last_reading
from .assembly import Assembly
from .assumptions import Assumption, Influence
from .components import arcs, discretisation
from .components.cut_streams import CutStreams, offering_cuts
from .components.equations import Equation, resilience_blocks
from .components.geometry import geometry_notes
from .components.quantities import Quantity, first_value
from .components.side_effects import quietly, undoing_changes
from .components.working_copy import refuse_a_block_if_scaled
from .couplings import links_of, port_variables_of
from .held_temperatures import HeldTemperatures
from .idaes.equilibrium import is_an_equilibrium
from .inequalities.known_ranges import KnownRanges
from .inequalities.physical_ranges import background_of
from .inequalities.restrictions import Restrictions
from .options import NO_SCENARIO, Exposure, Purpose
from .phases.azeotropes import azeotrope_assumptions
from .phases.boundaries import boundaries_of, claimed_regimes, with_boundaries
from .phases.columns import stage_of
from .phases.root_changes import refuse_bands, root_changes, root_notes
from .reduction.ambiguities import Ambiguities
from .reduction.constant_roots import Guess, constant_roots
from .reduction.graph_reduction import GraphReduction
from .reduction.index_reduction import Dae, Labelled, Reduction, Swollen, bounded_work
from .reduction.signals import Nesting
from .reduction.values import UsesTime
from .settings import (
    keep_settings_as_symbols,
    refuse_holdups_that_step,
    refuse_unused_settings,
    with_inputs_as_set,
)
from .sources import Sources
from .structure.coordinates import Owners, tiers, with_starts_first
from .structure.degrees_of_freedom import refuse_second_derivatives
from .structure.fixed_variables import classify
from .structure.selection import select
from .structure.specifications import Specifications
from .system import System, Unit
from .time_dependence.anchors import check_anchors
from .time_dependence.replaced_profiles import profile_notes
from .vessel_notes import (
    compression_assumptions,
    decision_notes,
    energy_gap_assumptions,
    energy_gap_notes,
    held_temperature_notes,
    phase_assumptions,
    vessel_notes,
)

MAX_STATES = 200
_BRIEF = 0.08  # of the work that multiplying out may take, which is then about a second


def extract(model: Any) -> Network:
    """Read each unit's dynamics and each stream's coupling from the model's active constraints.

    The model is left exactly as it was. The reading is audited against its equations.

    Args:
        model: A Pyomo model or IDAES flowsheet, with `annotate` called on at least one unit.

    Returns:
        A `Network`: a mapping from each unit to its `Subsystem`. Print it to read the equations.

    Raises:
        ModelError: The model or an annotation cannot be used.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import two_cstr
        >>> network = pr.extract(two_cstr.annotated())
        >>> network["r2"].states, [stream.sources for stream in network.couplings]
        (('r2.T', 'r2.c'), [('r1',)])
    """
    try:
        return network_of(model, every_state=True)
    except ModelError:  # perhaps only in a state that no limit depends on
        try:
            return network_of(model)
        except UsesTime:
            return read_in_time(model, Purpose.TUBES).network


def adopted_design(model: Any) -> tuple[list[Any], dict[tuple[str, str], float]]:
    """Return the active ResilienceBlocks' design variables and, once solved, their margins."""
    held: list[Any] = []
    margins: dict[tuple[str, str], float] = {}
    for block in resilience_blocks(model):
        refuse_a_block_if_scaled(list(lineage(block)))
        variables, chosen = block.adopted_design()
        held += variables
        margins |= chosen
    return held, margins


def network_of(model: Any, *, every_state: bool = False) -> Network:
    """Extract the network, at the values and margins of the model's design if it has one."""
    held, margins = adopted_design(model)
    with PauseGC():  # until the extraction is garbage, so that a quick collection frees it
        found = Extraction(model, held=held, every_state=every_state)
        network = found.network
        if not (held or every_state or found.rests_on_free_values):  # a block would read the same
            last_reading.keep(((), ()), found.system, partial(Sources.of, found))
        del found
    return resilience_blocks(model)[0].with_adopted_bands(network, margins) if margins else network


def read_for_a_block(
    model: Any, design: Sequence[Any], parameters: Sequence[tuple[Any, float, float]]
) -> Sources:
    """Read a model for bands with those as symbols, unless that was the last reading."""
    purpose = tuple(map(id, design)), tuple((id(data), lo, hi) for data, lo, hi in parameters)
    if (sources := last_reading.recall(purpose, model)) is None:
        found = Extraction(model, design=design, parameters=parameters)
        read = sources = Sources.of(found)
        last_reading.keep(purpose, found.system, lambda: read)
    return sources


def read_in_time(model: Any, purpose: Purpose, exposure: Exposure = NO_SCENARIO) -> "Extraction":
    """Read a model for tubes or cycles, at the values and margins of its design if it has one."""
    designs = [(block, *block.adopted_design()) for block in resilience_blocks(model)]
    held = [data for _, variables, _ in designs for data in variables]
    found = Extraction(model, purpose=purpose, exposure=exposure, held=held)
    for block, _, margins in designs:
        if margins:
            found.network = block.with_adopted_bands(found.network, margins)
    return found


class Extraction:
    """The one reader of a model: the Network, and the way back from it to the model's variables.

    Args:
        purpose: The kind of proof, which decides the coordinates and what may be relied on.
        exposure: What a scenario sets, which stays a symbol, and what it measures.
        design: Variables that stay symbols within their bounds.
        parameters: Fixed data that stay symbols as those do, each as (data, lo, hi). One may also
            stand in a required time, which is read at its present value.
        held: Variables that are read at their values, fixed or not.
        every_state: Whether to keep the states that no annotation depends on.
    """

    def __init__(
        self,
        model: Any,
        *,
        purpose: Purpose = Purpose.BANDS,
        exposure: Exposure = NO_SCENARIO,
        design: Sequence[Any] | None = None,
        parameters: Sequence[tuple[Any, float, float]] = (),
        held: Sequence[Any] = (),
        every_state: bool = False,
    ) -> None:
        self.purpose, self.exposure = purpose, exposure
        # Collections would scan the whole of a large model, again and again.
        with PauseGC(), undoing_changes(model), quietly():
            try:
                self.system = System(model, design, held, purpose, exposure, parameters)
                classify(self.system)
                keep_settings_as_symbols(self.system)
            except RecursionError:
                raise ModelError(
                    f"An expression of {model.name} is nested too deeply. Give its parts variables."
                ) from None
            with offering_cuts(self.system):
                watched, ports = self._select(every_state)
                try:
                    # A recycle with phases is solved block by block, which only the graph does.
                    used = {q for equation in self.equations for q in equation.quantities}
                    self._keeps_brackets = any(idaes.meaning(q).is_of_a_recycle for q in used)
                    self.network = self._read(watched, ports, design is None)
                except Swollen:
                    if self._keeps_brackets:
                        raise
                    self._keeps_brackets = True
                    self.network = self._read(watched, ports, design is None)
            if design is None and not all(unit.has_start for unit in self.system.units):
                found = background_of(self.network, self.system, self.reduction, self._residuals)
                found = replace(found, assumed=self.restrictions.bounds.unproved_in_bands)
                self.network = replace(self.network, background=found)

    @property
    def computes(self) -> dict[Equation, Quantity]:
        return self._selection.computes

    def residual(self, equation: Equation) -> Expr:
        return self._residuals[equation]

    def value(self, quantity: Quantity) -> Expr:
        """Return a quantity in states, inputs, disturbances, signals and implicit variables."""
        return self.assembly.value_of(quantity)

    def _further_roots(self) -> set[Quantity]:
        """Return the quantities to extract besides the limits and the laws."""
        system, exposure = self.system, self.exposure
        roots = {unit.keys[key] for unit in system.units for key in unit.roles.envelope}
        roots |= {system.named[name] for name in exposure.measured}
        roots |= {system.quantities[name] for name in exposure.for_bounds}
        if self.purpose is not Purpose.BANDS:
            started = {unit.keys[key] for unit in system.units for key in unit.roles.start}
            roots |= started - system.states
        return roots

    def _banded(self, network: Network) -> set[str]:
        """The units that are proved by bands, and not followed in time."""
        return set(network) if self.purpose is Purpose.BANDS else self._annotated_for_bands()

    def _annotated_for_bands(self) -> set[str]:
        return {n for n, unit in self.units.items() if not self.purpose.follows(unit.has_start)}

    def _startless(self) -> list[str]:
        return [name for name, unit in self.units.items() if not unit.has_start]

    def _assemble(self, dae: Dae, ports: set[str]) -> Network:
        system, is_in_time = self.system, self.purpose is not Purpose.BANDS
        if is_in_time:  # only bands need each limit to be on a coordinate
            banded = [self.units[name] for name in self._annotated_for_bands()]
            limited = {q.name for unit in banded for q in (*unit.keys.values(), unit.barrier) if q}
            order = with_starts_first(system, dae.tiers)
            dae = replace(dae, tiers=order, watched=dae.watched & limited)
        self.reduction = self._reduction(dae, ports)
        if is_in_time:
            refuse_holdups_that_step(system, self.reduction)
        self.assembly = Assembly(system, self.equations, self.reduction, self.links)
        return self.assembly.network()

    def _reduction(self, dae: Dae, ports: set[str]) -> Reduction:
        system, subject = self.system, listing(self.units, 3)
        if not self._keeps_brackets:
            # A tube does as well on the graph, and a flash in a recycle grows without end. Bands
            # need exact cancellation, which is worth a longer try.
            is_brief = self.purpose is Purpose.TUBES or dae.guesses
            found = Reduction(dae, ports, subject, _BRIEF if is_brief else 1.0)
            exprs = (*found.local_rates.values(), *found.implicit.values(), *found.signals.values())
            if any(map(Nesting().is_deep, exprs)):
                raise Swollen(f"The equations of {subject} are nested too deeply.")
            return found
        quantities = {q for equation in self.equations for q in equation.quantities}
        values = {q.name: first_value(q, system.times[0]) for q in quantities}
        known = {name: number for name, number in values.items() if number is not None}
        inputs = None if self.purpose is Purpose.TUBES else [q.name for q in system.inputs]
        return GraphReduction(dae, ports, subject, known, inputs)

    def _relied_on(self, network: Network) -> Network:
        """Return the network with only the ranges and laws that this kind of proof guarantees."""
        if self.purpose is Purpose.BANDS:
            return network
        banded = self._banded(network)  # only bands prove an envelope
        units = {n: u if n in banded else replace(u, envelope=()) for n, u in network.items()}
        return with_inputs_as_set(replace(network, units=units), self.system)

    def _select(self, every_state: bool) -> tuple[set[str], set[str]]:
        """Choose the equations. Return the limited quantities and the port variables, by name."""
        system = self.system
        self.units = {unit.name: unit for unit in system.units}
        self._cuts = CutStreams(system)
        specifications = self._specifications = Specifications(system)
        specifications.cut_controllers()
        specifications.drop_bare()
        self.owner = Owners(system)
        self._check_roles()
        roots = {unit.keys[key] for unit in system.units for key in unit.roles.limits}
        roots |= {unit.barrier for unit in system.units if unit.barrier is not None}
        watched = {quantity.name for quantity in roots}
        roots |= self._further_roots()
        if every_state:
            roots |= {state for state in system.states if self.owner(state.name) in self.units}
        self._selection = select(system, roots, specifications)
        self.equations = self._selection.equations

        used = {q.state or q for e in self.equations for q in e.quantities}
        sizes = Counter(self.owner(state.name) for state in used & system.states)
        for name, size in sizes.items():
            if size > MAX_STATES and self.purpose is Purpose.BANDS:
                raise ModelError(
                    f"{name} has {size} states, and the limit is {MAX_STATES} to a unit. "
                    "Use fewer cells, annotate its blocks one by one, or use assess, which has "
                    "no such limit."
                )
        streams = [arcs.stream(arc, system.quantities) for arc in system.arcs]
        self.links = links_of(streams, self.owner, set(sizes))
        ports = port_variables_of(self.links) - {
            quantity.name for quantity in roots | system.states
        }
        return watched, ports

    def _read(self, watched: set[str], ports: set[str], at_present_values: bool) -> Network:
        if self._keeps_brackets and self.purpose is Purpose.TUBES:
            ports = set()  # a tube needs no couplings, and brackets keep the streams short
        try:
            network = self._reduce(watched, ports)
        except ModelError as error:  # a holdup that depends on a stream needs that put in first
            if not ports or isinstance(error, Swollen):
                raise
            network = self._reduce(watched, set())
        return self._with_assumptions(network, at_present_values)

    def _check_roles(self) -> None:
        system = self.system
        used = {quantity for equation in system.equations for quantity in equation.quantities}
        dynamic = {self.owner(state.name) for state in system.states}
        for unit in system.units:
            if unit.name not in dynamic:
                raise self._no_dynamics(unit)
            for key in (*unit.roles.inputs, *unit.roles.disturbances):
                if unit.keys[key] not in used:
                    why = system.reader.about_time_specific([unit.keys[key]]) or (
                        " Check the key, and that the equations use the component itself rather "
                        "than its value."
                    )
                    raise ModelError(
                        f"{unit.keys[key].name} is an input or a disturbance of {unit.name}, but "
                        f"no active equation that holds at every time uses it.{why}"
                    )
        refuse_unused_settings(system, used)

    def _no_dynamics(self, unit: Unit) -> ModelError:
        block = unit.roles.unit
        inside = [b for b in self.system.blocks if b is block or b.parent_block() is block]
        problems = [
            e.refusal
            for e in self.system.equations
            if e.refusal and any(e.block is b for b in inside)
        ]
        if problems := problems or [p for b in inside if (p := idaes.refusal(b))]:
            return ModelError(problems[0])
        refuse_second_derivatives(
            self.system, self.system.quantities.values(), lambda q: self.owner(q.name) == unit.name
        )
        own = [q for name, q in self.system.quantities.items() if self.owner(name) == unit.name]
        for quantity in (q for q in own if q.in_space):
            return spatial(quantity.name)
        if why := self.system.reader.about_time_specific(q for q in own if q.state is not None):
            return ModelError(f"{unit.name} has no balance that holds at every time.{why}")
        if names := discretisation.switched_off(block):
            return ModelError(
                f"{unit.name} has no dynamics: {listing(names)} is deactivated, so its limits "
                "follow its inputs with no lag, and no time can be proved. Activate it."
            )
        for part in inside:
            if problem := idaes.adapter(part).without_holdups(part):
                return ModelError(problem)
        if argument := holdup_argument(block):
            return ModelError(
                f"{unit.name} has no volume, and so no dynamics. State what it holds with "
                f"annotate({unit.name}, {argument}): a volume, an amount or a mass."
            )
        return ModelError(idaes.adapter(block).without_dynamics(unit.name))

    def _reduce(self, watched: set[str], ports: set[str]) -> Network:
        system = self.system
        quantities = {q for e in self.equations for q in e.quantities}
        unknown = {q.state or q for q in quantities & system.unknown}
        flows = {q.name for q in unknown if idaes.meaning(q).is_flow}
        sent = {name for link in self.links for name in link.sent}
        self._residuals = {}
        for equation in self.equations:
            with bounded_work(equation.name):
                residual = self._residuals[equation] = system.values.expression(equation)
                if not self._keeps_brackets and any(c.op == "value" for c in residual.calls()):
                    raise TooLarge("the equation has kept its brackets")
        positive = flows | {q.name for q in unknown if (lo := q.bounds[0]) is not None and lo >= 0}
        guesses = system.regimes.guesses_for(unknown)
        guesses |= system.cubic_roots.guesses(unknown, partial(self._likely, guesses))
        self._roots = [root for z, root in system.cubic_roots.items() if z in unknown]
        dae = Dae(
            equations=self._labelled(guesses, positive),
            state_of={q.name: q.state.name for q in quantities if q.state is not None},
            tiers=tiers(system, unknown, ports - sent),
            positive=positive,
            flows=flows,
            moving={q.name for q in system.inputs} | system.values.disturbances.keys(),
            watched=watched,
            owner=self.owner,
            contents={q.name for q in unknown if idaes.meaning(q).is_intensive_coordinate},
            scales={q.name for q in quantities if idaes.meaning(q).is_scale}
            | system.values.design.keys(),
            cells={q.name: q.block.name for q in unknown if idaes.is_of_a_cell(q)},
            stages={q.name: stage for q in unknown if (stage := stage_of(q))},
            guesses=guesses,
            equilibria={e.name for e in self.equations if is_an_equilibrium(e.name)},
            has_cubic_roots=bool(self._roots),
        )
        return self._assemble(dae, ports)

    def _likely(self, guesses: dict[str, Guess], quantity: Quantity) -> float | None:
        if quantity.name in guesses:
            return guesses[quantity.name].number
        return first_value(quantity, self.system.times[0])

    @property
    def equation_of_state(self) -> dict[str, float]:
        """A value near the start for each cubic's root, and for the unknowns of its block."""
        blocks = {id(root.variable.block) for root in self._roots}
        return {
            name: guess.number
            for name, guess in self.reduction.dae.guesses.items()
            if id(self.system.quantities[name].block) in blocks
        }

    def _labelled(self, guesses: dict[str, Guess], positive: set[str]) -> Labelled:
        """Return the labelled residuals. With a flash, constant unknowns become numbers first."""
        points, computes = self._cuts.points(), self._selection.computes
        rows = dict(self._residuals)
        if self._keeps_brackets:
            rows = {e: self.system.values.in_brackets(e, expr) for e, expr in rows.items()}
        rows = {e: substitute(expr, points) for e, expr in rows.items()}
        algebraic = {q.name: rows[e] for e, q in computes.items() if q not in self.system.states}
        with bounded_work(listing(self.units, 3)):
            roots = constant_roots(algebraic, guesses, positive) if guesses else {}
        return [
            (e.name, symbol(name) - roots[name] if name in roots else substitute(expr, roots))
            for e, expr in rows.items()
            for name in [computes[e].name]
        ]

    def _claimed(self, network: Network) -> ClaimedReading:
        system, reduction = self.system, self.reduction
        values, scaling = system.values, system.working_copy.scaling
        standing_still = {derivative(name): ZERO for name in reduction.dae.moving}
        return ClaimedReading(
            network,
            system.blocks,
            system.times,
            annotations={unit.name: unit.roles for unit in system.units},
            data={name: quantity.at for name, quantity in system.quantities.items()},
            readings={
                quantity.name: system.definitions[quantity]
                for unit in system.units
                for key, quantity in unit.keys.items()
                if quantity in system.definitions and key not in unit.roles.limits
            },
            unknown={quantity.name for quantity in system.unknown},
            solved=set(reduction.dae.tiers),
            formulas=reduction.formulas() | standing_still,
            implicit=reduction.implicit,
            free={
                n: values.disturbances[n] for n in (*system.stated_disturbances, *reduction.capped)
            },
            varying=set(values.disturbances),
            changes=values.changes,
            held={quantity.name for quantity in system.held},
            time_specific=system.reader.time_specific_rows,
            as_scaled={} if scaling is None else scaling.as_scaled,
            factors={} if scaling is None else scaling.factors,
            spaces={id(s) for s in system.model.component_objects(ContinuousSet) if is_length(s)},
            regimes=claimed_regimes(system, self._boundaries),
            implied=system.regimes.implied,
            guesses=self.equation_of_state,
            root_margins=[root.margin.name for root in self._roots],
        )

    def _with_assumptions(self, network: Network, at_present_values: bool) -> Network:
        """Audit the network, and attach its assumptions and notes.

        The present values are ignored for a ResilienceBlock, which constrains them itself.
        """
        system, selection = self.system, self._selection
        check_anchors(system, self.equations, self.reduction)
        watchers = defaultdict(set)
        for unit in system.units:
            for quantity in (*unit.keys.values(), *unit.laws.values(), unit.barrier):
                if quantity is not None and quantity in selection.roots:
                    watchers[quantity].add(unit.name)
        influence = Influence(
            self.equations, selection.computes, watchers, self.owner, network.units
        )
        self._boundaries = boundaries_of(
            system, self.reduction, self._residuals.values(), self.assembly.value_of
        )
        network, limits = with_boundaries(
            network, system, self._boundaries, influence, self.purpose is not Purpose.BANDS
        )
        changes = root_changes(self._roots, self.assembly.value_of)
        refuse_bands(changes, influence, [] if self.purpose is Purpose.TUBES else self._startless())
        network = with_boundaries(network, system, changes, influence, True)[0]
        network = self.assembly.with_definitions(network) if limits else network
        ranges = KnownRanges(relied_on := self._relied_on(network))
        ambiguities = Ambiguities(
            system, selection, self._residuals, self.reduction, influence, ranges
        )
        self.restrictions = Restrictions(
            system, selection, self.reduction, relied_on, ranges, self._banded(network)
        )
        self.held_temperatures = HeldTemperatures(system, self.restrictions.bounds)
        # With no scenario to say which, any input may fail.
        failing = () if self.purpose is Purpose.TUBES else system.inputs
        upsets = system.values.disturbances.keys() | {u.name for u in failing}
        outside = list(self.assembly.solution.assumptions(network) if at_present_values else ())
        self.rests_on_free_values = bool(outside or system.decisions)
        found = [
            *system.assumptions,
            *self._cuts.assumptions(),
            *compression_assumptions(system),
            *phase_assumptions(system),
            *energy_gap_assumptions(system),
            *ambiguities.assumptions(self._specifications.dropped),
            *self.restrictions.assumptions(),
            *self.held_temperatures.assumptions(upsets),
            *azeotrope_assumptions(system, network.rates),
            *outside,
        ]
        for name in audit(self._claimed(network)):
            text = (
                f"{name} is assumed to have been read rightly: the audit could evaluate it at no "
                "point that it tried. Give the variables values near a solution, and ranges."
            )
            found.append(Assumption(text, units=list(self.units)))
        for name in system.reader.unread:
            text = (
                f"{name} is assumed not to bear on the plant: its rule uses time itself, and may "
                "give a constraint between the time points. Discretise the model."
            )
            found.append(Assumption(text, units=list(self.units)))
        units = {n: replace(network[n], assumptions=t) for n, t in influence.by_unit(found).items()}
        notes = (*network.notes, *geometry_notes(system, self.equations))
        notes += tuple(decision_notes(system, self.equations))
        notes += tuple(held_temperature_notes(system, self.equations))
        notes += tuple(energy_gap_notes(system, self.equations))
        notes += tuple(vessel_notes(system, self._boundaries, limits))
        notes += tuple(root_notes(changes))
        if self.purpose is Purpose.BANDS:  # a scenario names those that it does not set
            notes += tuple(profile_notes(system, network))
        return replace(network, units=network.units | units, notes=notes)
