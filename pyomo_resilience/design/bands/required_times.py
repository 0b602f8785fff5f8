"""The fault_time and recovery_time that a block demands, which may follow its parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from pyomo.core import Constraint, value

from pyomo_resilience.design.shared.parameters import Parameter
from pyomo_resilience.design.shared.row_scaling import magnified
from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.reading.annotation import amounts
from pyomo_resilience.reading.annotation.expressions import data_in, with_leaves
from pyomo_resilience.reading.annotation.resolution import Roles
from pyomo_resilience.wording import listing

from .proved_rates import Key

_FAULT, _RECOVERY = "fault_time", "recovery_time"


@dataclass(frozen=True, eq=False)
class _Following:
    expr: Any  # in the model's unit of time
    longest: float  # at the ends of the parameters' ranges. It only sets a scale


class RequiredTimes:
    """A time that is a number is a bound on `tau` or `phi`. One that follows is in the rows."""

    def __init__(
        self, block: Any, units: Iterable[Roles], network: Network, parameters: Sequence[Parameter]
    ) -> None:
        self._block = block
        self._following: dict[tuple[str, str], _Following] = {}
        named = {id(data): each for each in parameters for data in each.data}
        for roles, kind in product(units if named else (), (_FAULT, _RECOVERY)):
            given, name = getattr(roles.annotation, kind), roles.unit.name
            used = list(dict.fromkeys(named[id(x)] for x in data_in(given) if id(x) in named))
            if used and name in network:
                where, unit = f"{kind} of {name}", network.time_unit
                like = amounts.time_unit(unit, where) if unit else None
                expr = unitless(amounts.converted(given, like, where))
                self._following[name, kind] = _Following(expr, _longest(expr, used, where))

    def formulas(self) -> dict[tuple[str, str], str]:
        return {key: str(each.expr) for key, each in self._following.items()}

    def put_into(self, network: Network, *, present: bool) -> Network:
        """Give the units those times that follow: at the `present` values, or else the longest."""
        units = dict(network.units)
        for (name, kind), each in self._following.items():
            time: Any = {kind: value(each.expr) if present else each.longest}
            units[name] = replace(units[name], **time)
        return replace(network, units=units) if self._following else network

    def follows(self, unit: str) -> bool:
        """Whether the unit's fault_time does."""
        return (unit, _FAULT) in self._following

    def add_rows(self) -> None:
        rows = {
            key: magnified(each.expr <= self._block.tau[key], each.longest)
            for key in self._block.barriers
            if (each := self._following.get((key[0], _FAULT)))
        }
        if rows:
            self._block.rides_out = Constraint(list(rows), rule=rows)

    def fault_time(self, key: Key) -> float:
        """The least that `tau` may now be, by the annotation and by the user's own bound."""
        tau, each = self._block.tau[key], self._following.get((key[0], _FAULT))
        return tau.value if tau.fixed else max(tau.lb or 0.0, value(each.expr) if each else 0.0)

    def deadline(self, key: Key) -> Any:
        """The time for recovery. `phi` stays fixed, at the longest, so that an LP stays linear."""
        phi, each = self._block.phi[key], self._following.get((key[0], _RECOVERY))
        return phi if each is None else phi * (each.expr / each.longest)


def _longest(expr: Any, used: list[Parameter], where: str) -> float:
    times = []
    for corner in product(*((each.lo, each.hi) for each in used)):
        at = {id(data): x for each, x in zip(used, corner, strict=True) for data in each.data}
        numbers = with_leaves(expr, lambda leaf, at=at: at.get(id(leaf), leaf))  # type: ignore[misc]
        times.append(value(numbers, exception=False) or 0.0)
    if min(times) <= 0:
        raise ModelError(
            f"{where}: a time must be positive. Narrow the range of "
            f"{listing(each.name for each in used)} in parameters= so that it always is."
        )
    return max(times)
