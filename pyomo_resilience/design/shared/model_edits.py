"""Solves the user's Pyomo model, and makes the changes to it that both searches need."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Suffix, Var
from pyomo.core.expr import identify_variables

from .solvers import Solver


def solves(model: Any, solver: Solver) -> bool:
    """Solve the model, and return whether that succeeded.

    Derivatives that are fixed at every time point give redundant equations. Solvers refuse a model
    with more equations than variables, so such a model is tried again with dummy variables.
    """
    if solver.solve(model):
        return True
    with attached(model, "spare") as spare:
        return add_spare_variables(spare) and solver.solve(model)


def add_spare_variables(block: Any) -> bool:
    """Give a model with more equations than variables enough idle ones. Say if it needed any."""
    rows = list(block.model().component_data_objects(Constraint, active=True))
    free = {id(v) for row in rows for v in identify_variables(row.body, include_fixed=False)}
    if (excess := sum(row.equality for row in rows) - len(free)) <= 0:
        return False
    block.spare = Var(range(excess + 1), bounds=(-1, 1), initialize=0)
    block.uses_spare = Constraint(expr=sum(block.spare.values()) <= 1)
    return True


def solve_model(model: Any, solver: Solver, design: Mapping[str, list[Any]]) -> bool:
    """Solve the model, and give each design variable one value at all of its time points."""
    if not solves(model, solver):
        return False
    for first, *later in design.values():
        for data in (data for data in later if not data.fixed):
            data.set_value(first.value, skip_validation=True)
    return True


def set_values(variable: Any, values: Mapping[Any, float | None]) -> None:
    for index, number in values.items():
        variable[index].set_value(number, skip_validation=True)


@contextmanager
def switched_off(parts: Iterable[Any]) -> Iterator[None]:
    """Deactivate the components for the duration of the context."""
    active = [part for part in parts if part.active]
    for part in active:
        part.deactivate()
    try:
        yield
    finally:
        for part in active:
            part.activate()


@contextmanager
def fixed_at(pairs: Iterable[tuple[Any, float]]) -> Iterator[None]:
    """Fix variables for the duration of the context. One that is already fixed keeps its value."""
    free = [(data, number) for data, number in pairs if not data.fixed]
    for data, number in free:
        data.fix(number, skip_validation=True)
    try:
        yield
    finally:
        for data, _ in free:
            data.unfix()


def put(data: Any, number: float | None) -> None:
    """Set a variable or a mutable Param, even outside its bounds."""
    if data.is_variable_type():
        data.set_value(number, skip_validation=True)
    elif data.value != number:
        data.set_value(number)


@contextmanager
def at_values(pairs: Iterable[tuple[Any, float | None]]) -> Iterator[None]:
    """Give variables or mutable Params these values for the duration of the context."""
    changes = [(data, data.value, number) for data, number in pairs]
    for data, _, number in changes:
        put(data, number)
    try:
        yield
    finally:
        for data, before, _ in changes:
            put(data, before)


@contextmanager
def with_flag(owner: Any, name: str, state: bool) -> Iterator[None]:
    """Set an attribute for the duration of the context. Such contexts may be nested."""
    before = getattr(owner, name)
    setattr(owner, name, state)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def restored_on_failure(model: Any) -> Iterator[None]:
    """If the context raises, every variable gets back the value that it had."""
    before = [(data, data.value) for data in model.component_data_objects(Var)]
    try:
        yield
    except BaseException:
        for data, number in before:
            put(data, number)
        raise


@contextmanager
def attached(model: Any, name: str) -> Iterator[Any]:
    """Add an empty block to the model for the duration of the context."""
    block = Block(concrete=True)
    model.add_component(unique_component_name(model, name), block)
    try:
        yield block
    finally:
        remove(model, [block.local_name])


def out_of_date(block: Any) -> str:
    return (
        f"{block.name} is out of date: an annotation, a fixed value, a bound or an equation has "
        f"changed since it was built. Call {block.name}.rebuild() and solve again."
    )


def remove(block: Any, names: Iterable[str]) -> None:
    """Delete components, with the suffix entries and stored solutions that would break `clone`."""
    parts = [part for name in names if (part := block.component(name)) is not None]
    if not parts:
        return
    model = block.model()
    for part in parts:
        block.del_component(part)
    for suffix in model.component_objects(Suffix):
        for key in [key for key in suffix if key.model() is not model]:
            del suffix[key]
    if (solutions := getattr(model, "solutions", None)) is not None:
        solutions.clear()
