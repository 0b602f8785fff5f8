"""Poses the design problem of a command line: its variables, its objective and its block."""

import argparse
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core import ComponentUID, Objective, Var, maximize, minimize

from pyomo_resilience.design.block import ResilienceBlock
from pyomo_resilience.design.shared.deferral import rows_deferred
from pyomo_resilience.design.shared.model_edits import fixed_at
from pyomo_resilience.design.shared.points import within_bounds
from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.annotation import amounts
from pyomo_resilience.reading.annotation.components import flowsheet_time
from pyomo_resilience.reading.annotation.keys import ResolvedKey, find
from pyomo_resilience.reading.annotation.vocabulary import Vocabulary
from pyomo_resilience.reading.extraction.components.equations import (
    physical_blocks,
    resilience_blocks,
)

from .console import tell
from .loading import DESIGN_NAMES, load_study
from .studies import horizon_asked, scenarios_asked


def posed_model(args: argparse.Namespace) -> tuple[Any, bool]:
    """The file's model, ready for `optimize`, and whether its block has scenarios.

    What the options state is added to the file's own block, if it has one.
    """
    model, in_the_file, horizon = load_study(args.target, DESIGN_NAMES)
    block = next(iter(resilience_blocks(model)), None)  # of several periods', the first
    if block is None and not args.design:
        raise ModelError(
            f"{args.target} has no ResilienceBlock, so nothing says what to design. Name each "
            "design variable with its bounds, as in --design reactor.V=1:30."
        )
    named = [data for text in args.design for data in _design_variable(model, text)]
    design = list(ComponentSet([*(() if block is None else block.design), *named]))
    _set_objective(model, design, args)
    own = () if block is None else block.scenarios
    if block is not None and block.horizon is not None:
        horizon = block.horizon
    if own and in_the_file:  # the block may list only those that a design can do something about
        tell(f"Taking the scenarios of the block, and not the list in {args.target}.")
        in_the_file = None
    # A sweep reads the plant, in which a free size would be one unknown too many.
    sizes = (within_bounds(None, *x.bounds) if x.value is None else x.value for x in design)
    with fixed_at(zip(design, sizes, strict=True)):
        scenarios = scenarios_asked(model, in_the_file, args, own)
        horizon = horizon_asked(model, scenarios, horizon, args) if scenarios else None
    if not scenarios and (args.horizon is not None or args.each_failed):
        raise ModelError(
            f"--horizon and --each-failed are for scenarios, and {args.target} has none. Put a "
            "list of Scenario in it under that name, or pass --causes or --sweep."
        )
    with rows_deferred():
        if block is None:
            block = ResilienceBlock(design, scenarios=scenarios, horizon=horizon)
            model.add_component(unique_component_name(model, "resilience"), block)
        elif named or args.limits or args.causes or _differs(block, scenarios, horizon):
            block.design, block.scenarios, block.horizon = design, tuple(scenarios), horizon
            block.rebuild()
    return model, bool(scenarios)


def _differs(block: Any, scenarios: list[Any], horizon: Any) -> bool:
    """By identity, since `==` on a threshold that is a Pyomo expression makes a constraint."""
    return horizon is not block.horizon or [*map(id, scenarios)] != [*map(id, block.scenarios)]


def _members(model: Any, name: str, option: str) -> list[Any]:
    """What a full name stands for, at every time point if it leaves the time out."""
    try:
        found = ComponentUID(name).find_component_on(model)
    except Exception:  # Pyomo's parser raises errors of many kinds
        found = None
    if hasattr(found, "is_numeric_type") and found.ctype is Var:
        return list(found.values()) if found.is_indexed() else [found]
    times = (flowsheet_time(block) for block in physical_blocks(model))
    time = next((each for each in times if each is not None), None)
    return list(find(model, name, option, time).at.values())


def _design_variable(model: Any, text: str) -> list[Any]:
    """Free the variable of NAME[=LO:HI], and set those of its bounds that are given."""
    name, has_bounds, bounds = (part.strip() for part in text.partition("="))
    where, members = f"--design {name}", _members(model, name, "--design")
    if any(data.is_expression_type() or not data.is_variable_type() for data in members):
        raise ModelError(f"{where}: a design variable must be a Var. Make it one, and fix it.")
    if has_bounds and bounds.count(":") != 1:
        raise ModelError(f"{where}: write its bounds as LO:HI, such as {name}=1:30.")
    vocabulary = Vocabulary(physical_blocks(model))
    for data in members:
        if has_bounds:
            converter = vocabulary.converter(ResolvedKey(name, {None: data}))
            ends = [_number_or_text(end) for end in bounds.split(":")]
            lo, hi = amounts.ends(ends, converter, where, closed=False)
            data.bounds = (data.lb if lo is None else lo, data.ub if hi is None else hi)
        if data.lb is None or data.ub is None:
            raise ModelError(
                f"{where}: a design variable needs both bounds, since the proof covers all that "
                f"lies between them. Give them, as in --design {name}=LO:HI."
            )
        if data.lb > data.ub:
            raise ModelError(f"{where}: no value is at least {data.lb:g} and at most {data.ub:g}.")
        data.unfix()
    return members


def _number_or_text(end: str) -> float | str | None:
    try:
        return float(end)
    except ValueError:
        return end.strip() or None


def _set_objective(model: Any, design: list[Any], args: argparse.Namespace) -> None:
    active = list(model.component_data_objects(Objective, active=True))
    name, sense = (args.maximize, maximize) if args.maximize else (args.minimize, minimize)
    if name is None:
        if not active:
            example = design[0].name if design else "NAME"
            raise ModelError(
                f"{args.target} has no active objective, so there is nothing to optimise. Add an "
                f"Objective, or name a variable or an Expression, as in --minimize {example}."
            )
        return
    option = "--maximize" if args.maximize else "--minimize"
    first, *later = _members(model, name, option)
    # The block gives a design variable one value at all times.
    is_design = first in ComponentSet(design) and all(x.value == first.value for x in later)
    if later and not is_design:
        raise ModelError(
            f"{option} {name}: that has {len(later) + 1} values. Name one, such as {first.name}, "
            "or an Expression that sums them."
        )
    for objective in active:
        tell(f"Not used: the objective {objective.name}, whose place {option} takes.")
        objective.deactivate()
    called = unique_component_name(model, f"best_{first.parent_component().local_name}")
    model.add_component(called, Objective(expr=first, sense=sense))
