"""Keeps a block from being solved for numbers that its proofs do not cover.

There are two defences. The rows are infeasible at such numbers, however a solver comes by them.
Also, one has a bound that raises when a solver's interface reads it, to say which number it is.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.core import Constraint, inequality, value

from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.annotation.components import lineage, scaling_factors

from .notice import OnSolve
from .parameters import Parameter
from .to_pyomo import unitless

COMPONENTS = ("unchanged", "in_parameter_range", "constant_parameters", "covered")
_DRIFT = 1e-7  # the share by which a given number may change
_NEXT_TO_ZERO = 1e-40  # zero has no size to take a share of, so any change counts


class _Covered(OnSolve):
    """Refuses a solver while the model has values that are not covered."""

    given: list[tuple[Any, float]]
    parameters: Sequence[Parameter]

    def tell(self, block: Any) -> None:
        if why := complaint(block):
            raise ModelError(why)


def add_guard(block: Any, given: Iterable[Any], parameters: Sequence[Parameter] = ()) -> None:
    """Hold the `parameters` in their ranges, and the other `given` data at their present values."""
    named = {id(data) for parameter in parameters for data in parameter.data}
    numbers = ((data, value(data, exception=False)) for data in given if id(data) not in named)
    covered = _Covered(mutable=True, initialize=1.0)
    covered.given = [(data, number) for data, number in numbers if number is not None]
    covered.parameters = parameters
    if not (covered.given or parameters):
        return
    block.covered = covered
    drifts = [((unitless(data) - x) / _allowance(x)) ** 2 for data, x in covered.given]
    # These add at most a half. They are here since PyROS evaluates, at each value that it tries,
    # only the rows that mention its parameters.
    drifts += [unitless(each.data[0]) / (2 * len(parameters) * each.size) for each in parameters]
    block.unchanged = Constraint(expr=(None, sum(drifts), covered))
    ranges, ties = {}, {}
    for parameter in parameters:
        first, *later = (unitless(data) / parameter.size for data in parameter.data)
        lo, hi, slack = (x / parameter.size for x in (parameter.lo, parameter.hi, parameter.slack))
        ranges[parameter.name] = (lo - slack, first, hi + slack)
        for at, other in enumerate(later, start=1):
            ties[parameter.name, at] = inequality(-slack, other - first, slack)
    for name, rows in (("in_parameter_range", ranges), ("constant_parameters", ties)):
        if rows:
            block.add_component(name, Constraint(list(rows), rule=rows))


def complaint(block: Any) -> str | None:
    """Name a value that the block's proofs do not cover, with the remedy. None if there is none."""
    if (covered := block.component("covered")) is None:
        return None
    if any(scaling_factors(each) is not None for each in lineage(block)):
        return None  # core.scale_model has changed the values, and the rows with them
    for parameter in covered.parameters:
        if why := parameter.complaint():
            return f"{block.name} does not cover the model's values: {why}"
    for data, then in covered.given:
        now = value(data, exception=False) if data.is_fixed() else then  # the row holds a free one
        if now is None or not abs(now - then) <= _allowance(then):
            return (
                f"{block.name} is out of date: it was proved for {data.name} = {then:.10g}, which "
                f"is now {'missing' if now is None else format(now, '.10g')}. Call {block.name}."
                f"rebuild(). To cover a range of values, attach the block with parameters="
                f"{{{data.name!r}: (lo, hi)}}."
            )
    return None


def _allowance(number: float) -> float:
    return _DRIFT * abs(number) or _NEXT_TO_ZERO
