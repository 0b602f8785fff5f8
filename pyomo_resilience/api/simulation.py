"""`worst_fault`, `simulate` and `trade_off`: from a model, or from its report, to a simulation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.base.units_container import units

from pyomo_resilience.check.cycles.conclusions import CycleProofs, has_cycle
from pyomo_resilience.check.verdicts import Proofs
from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.annotation import amounts, keys
from pyomo_resilience.reading.extraction.reader import extract
from pyomo_resilience.reading.extraction.reduction.values import UsesTime
from pyomo_resilience.results.units.report import Report, proofs_of
from pyomo_resilience.results.units.sentences import law_assumed
from pyomo_resilience.search.bands.tradeoff import TradeOff, trade_off_of
from pyomo_resilience.simulation.faults import Fault, Signal
from pyomo_resilience.simulation.trajectory import Trajectory, Witness
from pyomo_resilience.simulation.units.schedule import annotated_name, number, schedule_of

from .analysis import analyze
from .assessment import reenact, scenario_fault
from .unproved import unproved

if TYPE_CHECKING:
    from pyomo_resilience.model.network import Network


def worst_fault(model: Any, unit: Any) -> Witness:
    """Search the exact equations for the fault that takes a unit out of its limits soonest.

    The unit starts anywhere in its `start`, or else its normal band and envelope. Its neighbours
    stay in their safe sets, or in what their own cycles reach. Inputs that can fail, and
    disturbances, do anything in their ranges. If no way out is found, `exit_time` is infinite,
    which is no proof. The model is left as it was.

    Args:
        model: An annotated model, or its `Report`, which saves analysing it again.
        unit: An annotated block, or its name.

    Returns:
        A `Witness`: the exit time, and the start and inputs that reach it.

    Raises:
        ModelError: The model or the unit cannot be used.
        SoundnessError: The trajectory keeps every assumption, and beats the proved time.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import two_cstr
        >>> round(pr.worst_fault(two_cstr.annotated(), "r1").exit_time, 5)
        0.00255
    """
    from pyomo_resilience.simulation.units.witness_search import Witnesses

    proofs = proofs_of(_report(model))
    name = annotated_name(proofs.network, unit, "unit")
    return Witnesses(proofs).of(name)


def trade_off(model: Any, unit: Any) -> TradeOff:
    """A unit's proved safety and recovery times, against the width of its normal band.

    It warns of any assumption that the unit's times rest on.

    Args:
        model: An annotated model, or its `Report`.
        unit: An annotated block, or its name.

    Returns:
        A `TradeOff`: arrays of both times, which it can plot.

    Raises:
        ModelError: The model or the unit cannot be used, or no time is proved for the unit.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import two_cstr
        >>> pr.trade_off(two_cstr.annotated(), "r1")
        <TradeOff of r1: 40 bands of T>
    """
    report = _report(model)
    name = annotated_name(proofs_of(report).network, unit, "unit")
    if has_cycle(proofs_of(report), name):
        raise ModelError(
            f"unit: the times of {name} run from its start, not from a band, so it has no "
            "trade-off. Analyse it with other starts, or with an envelope and no start."
        )
    if report[name].safety_time is None:
        why = " ".join(report[name].reasons) or "It has no limits."
        raise ModelError(f"unit: no time is proved for {name}, so it has no trade-off. {why}")
    if assumed := report[name].assumptions:
        warnings.warn(f"The times of {name} rest on assumptions. {' '.join(assumed)}", stacklevel=2)
    return trade_off_of(proofs_of(report), name)


def simulate(
    model: Any,
    faults: Fault | Iterable[Fault] | Witness = (),
    *,
    until: Any = None,
    initial: Mapping[Any, float] | None = None,
    disturbances: Mapping[Any, Signal] | None = None,
) -> Trajectory:
    """Integrate the whole network from time 0, with every input on its law except in a fault.

    The model is left exactly as it was. A name is a full one without its time index, such as
    "fs.reactor.outlet.temperature", or a pair (unit, key). A model with time itself in an equation
    runs from its first time point. Nothing is proved of it, so give `until` and each duration.

    Args:
        model: An annotated model, or its `Report`, which has only the states that bear on a limit.
        faults: What goes wrong, and when; or a witness, which is repeated. That of a scenario runs
            with its alarms and trips to its first limit, and `model` may be its `Assessment`.
        until: When to stop. Default: one and a half recovery times after the last fault.
        initial: {state's name: value}. By default a unit begins in the middle of its `start`.
            Without one it begins at the model's values, if they solve its equations, and otherwise
            in the middle of its normal band and envelope.
        disturbances: {name: a number or a function of time}. Default: the middle of each range.

    Returns:
        A `Trajectory`: an array for each quantity, and when any unit left its limits.

    Raises:
        ModelError: The model or an argument cannot be used.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import two_cstr
        >>> pr.simulate(two_cstr.annotated(), pr.Fault("r1", duration=0.001), until=0.01)
        <Trajectory to 0.01 h: inside the limits>
    """
    from pyomo_resilience.simulation.units.runs import run
    from pyomo_resilience.simulation.units.starts import centre
    from pyomo_resilience.simulation.units.subnetwork import whole_network

    if (fault := scenario_fault(faults)) is not None:
        return reenact(model, fault, until, initial, disturbances)
    if isinstance(witness := faults, Witness):
        initial = {**witness.initial, **(initial or {})}
        disturbances = {**witness.disturbances, **(disturbances or {})}
        faults = witness.faults
    start: dict[str, float] = {}
    try:
        proofs = proofs_of(_report(model))
    except UsesTime:  # which only a scenario can prove anything of
        proofs, start = unproved(model)
    if isinstance(model, Report):
        whole = whole_network(proofs)
    else:
        network = proofs.network if start else _with_every_state(model, proofs)
        guesses = _values_in(model, network, proofs.cases.ranges) | start
        whole = whole_network(proofs, network, guesses)
    time_unit = getattr(units, proofs.network.time_unit) if proofs.network.time_unit else None

    def clock(given: Any, where: str) -> float:
        return number(amounts.number(amounts.converted(given, time_unit, where), where), where)

    schedule = schedule_of(whole.regions, faults, until, initial, disturbances, clock)
    for name, unit in proofs.network.items():
        if lawless := unit.assumed_laws(proofs.findings[name].steered):
            warnings.warn(law_assumed(name, lawless), stacklevel=2)
    rest = centre(whole)
    for unit in whole.network.values():
        for point in unit.operating_points[:1]:
            rest |= {
                state: at
                for state, at in point.items()
                if math.isfinite(at) and state not in whole.regions.started
            }
    return run(whole, schedule, rest | start)


def _report(model: Any) -> Report:
    if not isinstance(model, Report | BlockData):
        raise ModelError(f"model: expected a Pyomo model or a Report, got {model!r}.")
    return model if isinstance(model, Report) else analyze(model)


def _with_every_state(model: Any, proofs: Proofs) -> Network:
    """Add the states that no limit depends on, unless that changes the proved equations."""
    if isinstance(proofs, CycleProofs):  # a start is read in coordinates of its own
        return proofs.network
    proved, whole = proofs.network, extract(model)
    is_same = (
        all(
            name in whole.units and unit.rates.items() <= whole[name].rates.items()
            for name, unit in proved.items()
        )
        and proved.signals.items() <= whole.signals.items()
        and proved.implicit_equations.items() <= whole.implicit_equations.items()
    )
    return whole if is_same else proved


def _values_in(model: Any, network: Network, ranged: Mapping[str, Any]) -> dict[str, float]:
    """Return the model's first value for each variable that has no range to start in."""
    found = {}
    for name in (*(x for unit in network.values() for x in unit.rates), *network.implicit):
        if name not in ranged:
            try:
                first = next(iter(keys.find(model.model(), name, "initial").at.values()))
            except ModelError:  # extraction made it, and the model has no such variable
                continue
            if (present := value(first, exception=False)) is not None:
                found[name] = float(present)
    return found
