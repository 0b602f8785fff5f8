"""Proves the affected units of a changed network, within one budget of effort for all attempts."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from pyomo_resilience.check.bands.case import Case, Cases, NoRange
from pyomo_resilience.check.bands.findings import Assumed, Failure, Findings
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.digests import key_of
from pyomo_resilience.model.network import Network
from pyomo_resilience.numerics.algebra.expression import symbol
from pyomo_resilience.numerics.bounds.prover import Prover
from pyomo_resilience.numerics.bounds.subdivision import EFFORT

from .planning import best_findings

_PER_UNIT = {"auto": EFFORT // 40, "sos": EFFORT}  # the fixed overhead of one proof
_SMALL = 12  # a network of up to this many units is not reduced
UNPROVABLE = ArithmeticError, ModelError, NoRange  # what a changed network may well raise
WITHOUT_A_TIME = Failure.UNDEFINED, Failure.SINGULAR, Failure.EMPTY, Failure.UNBOUNDED
LEAKS = Assumed.FACE, Assumed.UNIQUENESS, Assumed.RANGE


@dataclass(frozen=True)
class Attempt:
    """A changed network and its findings. `cases` and `findings` may cover only some units."""

    network: Network
    cases: Cases
    findings: Mapping[str, Findings]

    def count(self, kinds: Collection[Assumed | Failure], units: Iterable[str] = ()) -> int:
        found = (self.findings[name] for name in units or self.findings)
        return sum(f.kind in kinds for each in found for f in (*each.failures, *each.assumptions))

    def flaws(self, units: Iterable[str] = ()) -> tuple[int, ...]:
        """Count the flaws by kind, gravest first, so that a better attempt compares as less."""
        kinds = WITHOUT_A_TIME, Failure, [Assumed.START], LEAKS, Assumed
        return tuple(self.count(list(kind), units) for kind in kinds)

    def harms(self, before: "Attempt", unit: str) -> bool:
        """Whether the change excludes the model's own solution, or makes another unit fail."""
        both = [name for name in self.findings if name in before.findings]
        return self.count([Assumed.START], both) > before.count([Assumed.START], both) or any(
            self.findings[n].failures and not before.findings[n].failures for n in both if n != unit
        )


class Attempts:
    """Makes attempts, and counts their effort.

    Effort is counted in operations on one box, so that advice never depends on the clock.

    Attributes:
        derives: Whether an analysis of the changed model would derive ranges.
        started: The units with a start, which are neither changed nor proved again.
    """

    def __init__(self, method: str, derives: bool = True, started: Iterable[str] = ()) -> None:
        self.derives, self.started = derives, frozenset(started)
        self.method, self.made, self._left = method, 0, 2 * EFFORT
        self._known: dict[bytes, Findings] = {}

    @property
    def is_spent(self) -> bool:
        return self._left <= 0

    def charge(self, effort: int) -> None:
        self._left -= effort

    def of(self, network: Network, changed: Collection[str]) -> Attempt | None:
        """Prove the changed units and those that depend on them.

        Return None if that is not possible.
        """
        if self.is_spent or not self.started.isdisjoint(changed):
            return None
        self.made += 1
        names, findings = [n for n in affected(network, changed) if n not in self.started], {}
        try:
            cases = Cases(around(network, names), Prover(self.method))
            for name in names:
                findings[name] = self._proved(cases.case(name))
        except UNPROVABLE:
            return None
        return Attempt(network, cases, findings)

    def _proved(self, case: Case) -> Findings:
        if (key := key_of((case, self.method))) not in self._known:
            self.charge(_PER_UNIT[self.method])
            self._known[key] = best_findings(case, prover := Prover(self.method))
            self.charge(prover.spent)
        return self._known[key]

    def allow(self, effort: int) -> None:
        """Reset the remaining budget to `effort`."""
        self._left = effort


def affected(network: Network, changed: Collection[str]) -> list[str]:
    moved = {x for name in changed for x in network[name].rates}
    moved |= {u.symbol for name in changed for u in network[name].inputs}
    return [
        n for n, unit in network.items() if n in changed or moved & network.closure(unit.symbols)
    ]


def around(network: Network, own: Collection[str]) -> Network:
    """Reduce a large network to the units in `own` and their neighbours, to keep attempts quick."""
    if len(network) <= _SMALL:
        return network
    own = set(own)
    names = network.closure(set().union(*(network[unit].symbols for unit in own)))
    units = {
        name: unit if name in own else replace(unit, rates={x: symbol(x) for x in unit.rates})
        for name, unit in network.items()
        if name in own or names & {*unit.rates, *(u.symbol for u in unit.inputs)}
    }
    signals = {name: expr for name, expr in network.signals.items() if name in names}
    return replace(network, units=units, signals=signals)
