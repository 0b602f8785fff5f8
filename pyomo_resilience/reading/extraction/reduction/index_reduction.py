"""Reduces a DAE of index 1 or 2 to the rates of its state coordinates. Knows nothing of Pyomo.

1. The algebraic equations give every variable, holdups included, in terms of the coordinates.
2. Each holdup's derivative becomes a combination of the coordinates' rates, and each unit's
   balances are solved for those. A constraint among holdups, such as a fixed volume, has by then
   removed a coordinate, and the spare balance gives the outflow: this reduces index 2.
3. The streams between units are solved last, loops included. Until then the variables at their
   `ports` keep their symbols, and `local_rates` are written in those.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

from flint import fmpq

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.plant import reached_from
from pyomo_resilience.model.symbols import DRAW, derivative, differentiated
from pyomo_resilience.numerics.algebra.expression import (
    ONE,
    ZERO,
    Expr,
    TooLarge,
    rounded_down,
    symbol,
    work_limit,
)
from pyomo_resilience.numerics.algebra.functions import (
    NotDifferentiable,
    lie_derivative,
    substitute,
)
from pyomo_resilience.numerics.algebra.numeric import evaluate
from pyomo_resilience.numerics.algebra.rational import denominators
from pyomo_resilience.numerics.algebra.simplification import simplest
from pyomo_resilience.wording import listing

from .constant_roots import Guess, constant_roots
from .linear_balances import SharedFactors, are_intricate, solve_linear
from .tearing import Elimination, is_rounding, reduce_by, simplified, terms_of

MAX_WORK = 4_000_000  # terms handled in one step of the reduction
_SMALL = 12  # in a flow equation with more terms, coefficients become named signals


Labelled = list[tuple[str, Expr]]


@dataclass(frozen=True)
class Dae:
    """A differential-algebraic system, as labelled residuals over named symbols.

    `tiers` ranks each unknown for tearing (see `structure.coordinates`), and `owner` gives its
    unit. `positive` are the unknowns that cannot be negative.
    """

    equations: Labelled
    state_of: dict[str, str]  # derivative to state
    tiers: dict[str, int]
    positive: set[str]
    flows: set[str]
    moving: set[str]  # inputs and disturbances
    watched: set[str]  # the limited quantities, whose rates are needed
    owner: Callable[[str], str]
    # The temperatures and compositions of IDAES's vessels.
    contents: set[str] = field(default_factory=set)
    scales: set[str] = field(default_factory=set)  # volumes, temperatures and pressures
    cells: dict[str, str] = field(default_factory=dict)  # for each variable of a 1-D unit, its cell
    guesses: dict[str, Guess] = field(default_factory=dict)  # only where there is a flash
    # The labels of phase equilibria. They are solved last, since solving one for an activity
    # coefficient would introduce a false pole.
    equilibria: set[str] = field(default_factory=set)
    stages: dict[str, str] = field(default_factory=dict)  # for each variable of a column, its stage
    # By a holdup's derivative, what it loses for each unit of DRAW. None stands for the holdup.
    draws: Mapping[str, Expr | None] = field(default_factory=dict)

    def part_of(self, name: str) -> str:
        """The unit or the stage whose balances are solved together."""
        return self.stages.get(name) or self.owner(name)

    has_cubic_roots: bool = False


class Solution(Protocol):
    """What an `Elimination` finds."""

    solved: dict[str, Expr]
    implicit: dict[str, Expr]
    deferred: Labelled
    solved_from: dict[str, tuple[str, Expr]]


class Swollen(ModelError):
    """Multiplying out would take too long. The reader then keeps the model's own graph."""


@contextmanager
def bounded_work(subject: str, equations: int = 0, share: float = 1.0) -> Iterator[None]:
    """Limit the symbolic work inside the block, and turn its failures into ModelErrors."""
    try:
        with work_limit(int(share * (MAX_WORK + 5_000 * equations))):
            yield
    except (TooLarge, RecursionError) as error:
        raise Swollen(
            f"The equations of {subject} could not be read ({error}). Give the parts of its "
            "longest expression variables, and please report this as a fault in pyomo-resilience."
        ) from None
    except ZeroDivisionError:
        raise ModelError(
            f"The equations of {subject} are singular: they divide by zero. Check for a flow, a "
            "volume or a coefficient that is fixed at zero."
        ) from None
    except NotDifferentiable:
        raise ModelError(
            f"A state or a limit of {subject} is defined through Expr_if, so it has no rate. "
            "Use a continuous form, such as abs or a smooth max."
        ) from None


class Reduction:
    """The reduction of a `Dae`, which is carried out on construction.

    It multiplies out, so that whatever can cancel does. `GraphReduction` takes the same steps
    for a model that would then swell.

    Attributes:
        given: The Dae as it was given. In `dae`, the `capped` variables are no longer unknown.
        local_rates: Each state's rate, in which port variables are still symbols.
        ports: The formula for each port variable.
        signals: Named intermediate expressions, which keep the flows of a recycle small.
        implicit: The residual of each algebraic variable that has no closed form.
        capped: The upper end of each variable that is only known to lie below a constant.
    """

    def __init__(self, dae: Dae, ports: Collection[str], subject: str, share: float = 1.0) -> None:
        """Each step may take this `share` of MAX_WORK."""
        self.dae, self._bounded = dae, partial(bounded_work, share=share)
        self.given, self._ports_named, self._subject = dae, ports, subject
        self.signals: dict[str, Expr] = {}
        self.local_rates: dict[str, Expr] = {}
        self._checked: set[str] = set()
        algebraic = [e for e in dae.equations if dae.state_of.keys().isdisjoint(e[1].symbols)]
        with self._bounded(subject, len(algebraic)):
            self._algebraic = self._tearing(algebraic, dae.tiers, dae.flows, ports, dae.equilibria)
            if dae.guesses and (roots := constant_roots(self._algebraic.implicit, dae.guesses)):
                self._algebraic.substitute_roots(roots)
            self.ports = self._algebraic.hidden
            self.solved_from = dict(self._algebraic.solved_from)
            self.implicit = dict(self._algebraic.implicit)
            self.capped = {
                name: cap
                for name, residual in self.implicit.items()
                if name in dae.positive and (cap := _cap(name, residual)) is not None
            }
            if self.capped:
                self.implicit = {n: r for n, r in self.implicit.items() if n not in self.capped}
                tiers = {name: tier for name, tier in dae.tiers.items() if name not in self.capped}
                self.dae = replace(dae, tiers=tiers, moving=dae.moving | self.capped.keys())
            balances = self._balances()
        left: Labelled = []
        for owner, equations in balances.items():
            flows = self._solve_by_cell(owner, equations)
            with self._bounded(owner):
                left += self._solve_balances(owner, equations) if flows is None else flows
        with self._bounded(subject, len(self.ports)):
            self._solve_streams(left)

    def again(self, dae: Dae) -> "Reduction":
        """Reduce another Dae in the same way, so that its formulas have no other poles."""
        return Reduction(dae, self._ports_named, self._subject)

    def _substitution(self, values: Mapping[str, Expr]) -> Callable[[Expr], Expr]:
        return partial(simplified, values=values)

    def _differentiation(self, rates: Mapping[str, Expr]) -> Callable[[Expr], Expr]:
        return partial(lie_derivative, rates=rates)

    def _tearing(
        self, equations: Labelled, tiers: Mapping[str, int], *more: Collection[str]
    ) -> Elimination:
        return Elimination(equations, tiers, self.dae.positive, *more)

    def _solution(self, equations: Labelled, tiers: Mapping[str, int]) -> Solution:
        """Solve balances, which as a rule are linear in their rates and their flows."""
        return self._tearing(equations, tiers)

    def _shortest(self, expr: Expr) -> Expr:
        return simplest(expr)

    def _holdup(self, state: str) -> Expr:
        return self._algebraic.reduced(symbol(state))

    def _balances(self) -> dict[str, Labelled]:
        """Return the differential equations in the coordinates, grouped by unit."""
        dae, algebraic = self.dae, self._algebraic
        holdups = {rate: self._holdup(state) for rate, state in dae.state_of.items()}
        dynamic = set().union(*(holdup.symbols for holdup in holdups.values()))
        for name in dae.watched:
            dynamic |= algebraic.reduced(symbol(name)).symbols & self.implicit.keys()
        while (
            more := {s for y in dynamic & self.implicit.keys() for s in self.implicit[y].symbols}
            - dynamic
        ):
            dynamic |= more
        rates = {n: symbol(derivative(n)) for n in dynamic if n in dae.tiers or n in dae.moving}
        self._dynamic = {n for n in dynamic if n in dae.tiers and n not in self.ports}
        self._holdups, self._rates, self._rate_of = holdups, rates, self._differentiation(rates)

        found = [
            (
                dae.part_of(name),
                f"the derivative of the equation for {name}",
                self._rate_of(residual),
            )
            for name, residual in self.implicit.items()
            if name in dynamic
        ]
        lost = {n: holdups[n] if each is None else each for n, each in dae.draws.items()}
        drawn = self._substitution({n: symbol(n) + symbol(DRAW) * x for n, x in lost.items()})
        for label, expr in dae.equations:
            if used := sorted(name for name in expr.symbols if name in dae.state_of):
                expr = drawn(algebraic.reduced(expr)) if lost else algebraic.reduced(expr)
                found.append((dae.part_of(dae.state_of[used[0]]), label, expr))

        self._leader: dict[str, str] = {}
        for owner, _, expr in found:  # units whose rates share an equation are solved together
            for name in self._moved_by(expr):
                self._leader[self._group(dae.part_of(name))] = self._group(owner)
        groups: dict[str, Labelled] = defaultdict(list)
        for owner, label, expr in found:
            groups[self._group(owner)].append((label, expr))
        return groups

    def _moved_by(self, expr: Expr) -> set[str]:
        """Return the coordinates whose rates appear in an equation."""
        names = set(filter(None, map(differentiated, expr.symbols)))
        held = (self._holdups[name].symbols for name in expr.symbols & self._holdups.keys())
        return names.union(*held) & self._dynamic

    def _group(self, owner: str) -> str:
        while (leader := self._leader.get(owner, owner)) != owner:
            owner = leader
        return owner

    def _is_open(self, name: str) -> bool:
        """Whether a name is an algebraic unknown that the algebraic equations did not determine."""
        return name in self.dae.tiers and not (
            name in self._dynamic or name in self.ports or name in self.implicit
        )

    def _open_in(self, group: str, names: Iterable[str]) -> list[str]:
        return [n for n in names if self._is_open(n) and self._group(self.dae.part_of(n)) == group]

    def _solve_by_cell(self, group: str, equations: Labelled) -> Labelled | None:
        """Solve a unit's balances as linear systems, one for each cell of a 1-D unit.

        Returns the equations for the outflows, or None if tearing must be used instead.
        """
        parts: dict[frozenset[str | None], Labelled] = defaultdict(list)
        for label, expr in equations:
            parts[frozenset(map(self.dae.cells.get, self._moved_by(expr)))].append((label, expr))
        if any(len(cells) != 1 or None in cells for cells in parts):
            parts = {frozenset([None]): equations}
        flows = []
        for (cell,), part in parts.items():
            with self._bounded(group):
                if (found := self._solve_as_linear(group, part, cell)) is None:
                    return None
            flows += found
        return flows

    def _solve_as_linear(
        self, group: str, equations: Labelled, cell: str | None
    ) -> Labelled | None:
        """Solve for the rates. Return the equations for the outflows, or None to use tearing."""
        dae, exprs = self.dae, [expr for _, expr in equations]
        names = sorted(set().union(*(expr.symbols for expr in exprs)))
        holdups = {name: self._holdups[name] for name in names if name in self._holdups}
        moving = set().union(*map(self._moved_by, exprs))
        equilibria = [
            self.implicit[name] for name in moving & self.implicit.keys() & dae.guesses.keys()
        ]
        if moving.isdisjoint(dae.contents) or not are_intricate([*holdups.values(), *equilibria]):
            return None
        shared = SharedFactors(holdups, self._rates)
        # Compositions first: each has a balance of its own, whose coefficient is the total amount.
        rates = [derivative(name) for name in sorted(moving, key=lambda n: (n in dae.scales, n))]
        open_ = [n for n in self._open_in(group, names) if cell in (None, dae.cells.get(n))]
        balances = [substitute(expr, shared.accumulations) for expr in exprs]
        solved = solve_linear(balances, rates + open_, shared, dae.scales, moving)
        if solved is None:
            return None
        self.local_rates |= {name[1:]: solved[name] for name in rates}
        return [(name, symbol(name) - solved[name]) for name in open_]

    def _solve_balances(self, group: str, equations: Labelled) -> Labelled:
        """Solve a unit's balances by tearing. Return the equations left for the streams."""
        dae = self.dae
        used = {name for _, expr in equations for name in expr.symbols & self._holdups.keys()}
        put = self._substitution({name: self._rate_of(self._holdups[name]) for name in used})
        equations = [
            (label, expr if used.isdisjoint(expr.symbols) else put(expr))
            for label, expr in equations
        ]
        names = sorted(set().union(*(expr.symbols for _, expr in equations)))
        open_ = self._open_in(group, names)
        moving = sorted(
            (x for n in names if (x := differentiated(n)) and x in self._dynamic),
            key=dae.tiers.__getitem__,
        )
        tiers = {n: dae.tiers[n] for n in open_} | {derivative(n): 100 for n in moving}
        solution = self._solution(equations, tiers)
        unknown_rates = set(map(derivative, moving))
        for name in moving:
            rate = solution.solved.get(derivative(name))
            if rate is None or not unknown_rates.isdisjoint(rate.symbols):
                raise singular(f"the rate of {name}", (label for label, _ in equations))
            self.local_rates[name] = self._shortest(rate)
        self.implicit |= solution.implicit
        self.solved_from |= solution.solved_from
        flows = [
            (n, symbol(n) - self._shortest(solution.solved[n]))
            for n in open_
            if n in solution.solved
        ]
        return solution.deferred + flows

    def _solve_streams(self, left: Labelled) -> None:
        dae = self.dae
        links = [(name, symbol(name) - value) for name, value in self.ports.items()]
        self._links = self._tearing(links, dict.fromkeys(self.ports, 0))
        self.implicit |= self._links.implicit
        left = [
            (label, reduced)
            for label, expr in (*self._algebraic.deferred, *left, *self._links.deferred)
            for reduced in [self._reduced(self._links.reduced(expr))]
            if not is_rounding(reduced, map(self._links.reduced, terms_of(expr)))
        ]
        tiers = {
            n: dae.tiers[n] for _, e in left for n in sorted(e.symbols) if self._is_unsolved(n)
        }
        left = [(label, self._with_signals(label, expr)) for label, expr in left]
        flows = self._solution(left, tiers)
        self.implicit |= flows.implicit
        for label, expr in flows.deferred:
            if hidden := self._unsolved_behind(expr, flows.solved):
                self.implicit[hidden] = expr
            elif expr:
                names = listing(sorted(differentiated(name) or name for name in expr.symbols))
                raise ModelError(
                    f"The model is singular, or has an index that cannot be reduced: {label} is "
                    f"left over, and constrains {names or 'only fixed values'}. "
                    "Give the model an outflow law or a holdup in place of that constraint, or "
                    f"name the target in annotate(specifications=[...]).{self._held_states()}"
                )
        self._flows = {}
        for name, value in flows.solved.items():
            if value.symbols & self.signals.keys() and not any(
                map(self._is_unsolved, value.symbols)
            ):
                self.signals[name] = value
            else:
                self._flows[name] = value
        self._put_links, self._put_flows = map(
            self._substitution, (self._links.solved, self._flows)
        )
        self.implicit = {n: self._streams_put_in(r) for n, r in self.implicit.items()}

    def _unsolved_behind(self, expr: Expr, solved: Collection[str]) -> str | None:
        """Return an unknown that a balance determines only through implicit variables.

        A membrane's flux is implicit in its outflow, so the balance may mention neither tear.
        """
        behind = reached_from(expr.symbols, (self.signals | self.implicit).get)
        if any(map(differentiated, behind)):
            return None
        return min((n for n in behind if self._is_unsolved(n) and n not in solved), default=None)

    def _held_states(self) -> str:
        """Name the equations that fix states, which are the likely cause of a surplus."""
        states = set(self.dae.state_of.values())
        labels = [
            label
            for label, expr in self.dae.equations
            if self.dae.state_of.keys().isdisjoint(expr.symbols)
            if (unknown := expr.symbols & self.dae.tiers.keys()) and unknown <= states
        ]
        return f" States are held by {listing(labels)}." if labels else ""

    def _is_unsolved(self, name: str) -> bool:
        return self._is_open(name) or (name in self.ports and name not in self.implicit)

    def _with_signals(self, label: str, expr: Expr) -> Expr:
        """Replace a linear flow equation's large coefficients by signals, to limit growth."""
        is_boiled_off = label in self.dae.guesses and any(c.op == "value" for c in expr.calls())
        if len(expr.terms) <= _SMALL and not denominators(expr) and not is_boiled_off:
            return expr
        unknown = sorted(filter(self._is_unsolved, expr.symbols))
        parts, rest = [], expr
        for name in unknown:
            line = rest.affine_in(name)
            if line is None or not line[0].symbols.isdisjoint(unknown):
                return expr
            parts.append((f"gain of {name} in {label}", line[0], symbol(name)))
            rest = line[1]
        result = ZERO
        for name, part, factor in [*parts, (f"offset in {label}", rest, ONE)]:
            if unknown and part.symbols and len(part.terms) > 1:
                self.signals[name], part = part, symbol(name)
            result = result + part * factor
        return result

    def _reduced(self, expr: Expr) -> Expr:
        for name in reversed(self.implicit) if expr.symbols & self.implicit.keys() else ():
            if name in expr.symbols:
                expr = reduce_by(expr, name, simplified(self.implicit[name], self._links.solved))
        return expr

    def _streams_put_in(self, expr: Expr) -> Expr:
        return self._put_flows(self._put_links(expr))

    def finished(self, expr: Expr) -> Expr:
        """Rewrite an expression in states, inputs, disturbances, signals and implicit variables."""
        return self._reduced(self._streams_put_in(expr))

    def value(self, name: str) -> Expr:
        """Return any variable of the model in the same terms as `finished`."""
        return self._written(name)

    def _written(self, name: str) -> Expr:
        if name in self.dae.state_of:
            holdup = self._written(self.dae.state_of[name])
            expr = self._differentiation(self.local_rates)(holdup)
        else:
            expr = self._algebraic.reduced(symbol(name))
        return self._reduced(self._streams_put_in(expr))

    def formulas(self) -> dict[str, Expr]:
        """Return each eliminated variable's formula, which may use other eliminated variables."""
        return self._algebraic.solved | self._links.solved | self._flows | self.signals

    def check(self, expr: Expr, subject: str) -> None:
        """Refuse an expression that still has an undetermined variable or an input's derivative."""
        todo, seen = [expr], set[str]()
        while todo:
            for name in sorted(todo.pop().symbols - seen - self._checked):
                seen.add(name)
                if changing := differentiated(name):
                    raise ModelError(
                        f"The model has an index that cannot be reduced: {subject} depends on how "
                        f"fast {changing} changes, which has no bound. Put the limits on "
                        "quantities that only the states determine, or give it a lag."
                    )
                if name in self.signals or name in self.implicit:
                    todo.append(self.signals.get(name) or self.implicit[name])
                elif name in self.dae.tiers and name not in self.local_rates:
                    raise singular(f"{name}, on which {subject} depends", ())
        self._checked |= seen


def _cap(name: str, residual: Expr) -> fmpq | None:
    """Return c if the equation is x = min(x, c), as for a recycle's pressure at a default Mixer.

    That holds for every x up to c, so x is treated as a disturbance.
    """
    for atom in residual.calls() if residual.symbols == {name} else ():
        line = atom.args[0].affine_in(name) if atom.op == "ramp" else None
        scale = residual.terms.get(((atom, 1),))
        if line is not None and line[0].value and scale is not None:
            excess = symbol(atom) if line[0].value > 0 else symbol(atom) - atom.args[0]
            if residual == excess * scale:
                return -rounded_down(float(evaluate(line[1] / line[0], {})), 7)
    return None


def singular(subject: str, labels: Iterable[str]) -> ModelError:
    among = listing(labels)
    return ModelError(
        f"The model is singular, or its index is too high: its equations{among and f' ({among})'} "
        f"do not determine {subject}. Look for an equation that repeats others, a coefficient "
        "that is zero, or a state that is held fixed."
    )
