"""Gives names to the brackets of a graph, so that each is written, and evaluated, only once."""

from collections.abc import Callable, Mapping
from graphlib import TopologicalSorter

from pyomo_resilience.model.plant import reached_from
from pyomo_resilience.model.symbols import subexpression
from pyomo_resilience.numerics.algebra.brackets import Substitution, calls_in, with_atoms
from pyomo_resilience.numerics.algebra.expression import Call, Expr, symbol
from pyomo_resilience.numerics.algebra.functions import FUNCTIONS

# A proof file holds an expression up to a depth of 40 and a degree of 256. These leave room for
# what a law or a limit adds.
_DEEPEST, _HIGHEST = 30, 200


def signals_written_out(signals: Mapping[str, Expr]) -> Callable[[Expr], Expr]:
    """Return a function that puts each signal's definition back, in a bracket."""
    done: dict[str, Expr] = {}
    put = Substitution(done)

    def written(expr: Expr) -> Expr:
        names = reached_from(expr.symbols, signals.get, stop=done) & signals.keys() - done.keys()
        uses = {name: sorted(signals[name].symbols & names) for name in sorted(names)}
        for name in TopologicalSorter(uses).static_order():
            done[name] = put(signals[name])
        return put(expr)

    return written


class Nesting:
    """Tells whether an expression is nested too deeply, or is of too high a degree."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[int, int]] = {}  # the depth and the degree of each call

    def is_deep(self, expr: Expr) -> bool:
        for atom in calls_in(expr, self._known):
            depths, degrees = zip(*map(self._size_of, atom.args), strict=True)
            self._known[atom] = 1 + max(depths), max(1, *degrees)
        depth, degree = self._size_of(expr)
        return depth > _DEEPEST or degree > _HIGHEST

    def _size_of(self, expr: Expr) -> tuple[int, int]:
        sizes = {atom: self._known.get(atom, (0, 1)) for atom in expr.atoms}
        degrees = (sum(abs(n) * sizes[atom][1] for atom, n in term) for term in expr.terms)
        return max((depth for depth, _ in sizes.values()), default=0), max(degrees, default=0)


class Naming:
    """Replaces brackets by signals: `every` one, or else only where the nesting grows too deep.

    A signal's name follows from its expression, so two readings of one model agree on it. Its
    definition is the bracket itself, which stays closed wherever it is written out again.
    A signal must be defined at all times, so a bracket that may be undefined stays in its branch.
    """

    def __init__(self, signals: dict[str, Expr], *, every: bool) -> None:
        self._signals, self._names_every, self._nesting = signals, every, Nesting()
        self._done: dict[str, Expr] = {}
        self._partial: set[str] = set()

    def __call__(self, expr: Expr) -> Expr:
        unguarded = self._outside_branches(expr)
        for atom in calls_in(expr, self._done):
            written = Call(atom.op, tuple(map(self._written, atom.args)))
            if self._may_be_undefined(written):
                self._partial.add(written)
            is_safe = atom in unguarded or written not in self._partial
            is_named = self._names_every and atom.op == "value" and atom.symbols and is_safe
            self._done[atom] = self._signal(written) if is_named else symbol(written)
        return self._written(expr)

    def _outside_branches(self, expr: Expr) -> set[str]:
        found, todo = set[str](), list(expr.atoms)
        for atom in todo:
            if isinstance(atom, Call) and atom not in found and atom not in self._done:
                found.add(atom)
                args = atom.args[:1] if atom.op == "if" else atom.args
                todo += [inner for arg in args for inner in arg.atoms]
        return found

    def _may_be_undefined(self, atom: Call) -> bool:
        factors = (factor for arg in atom.args for term in arg.terms for factor in term)
        return FUNCTIONS[atom.op].is_partial or any(n < 0 or x in self._partial for x, n in factors)

    def _written(self, expr: Expr) -> Expr:
        expr = with_atoms(expr, self._done)
        if not self._nesting.is_deep(expr):
            return expr
        calls = sorted(atom for atom in expr.atoms if isinstance(atom, Call))
        return with_atoms(expr, {atom: self._signal(atom) for atom in calls})

    def _signal(self, atom: Call) -> Expr:
        name = subexpression(symbol(atom).digest)
        self._signals[name] = symbol(atom)
        return symbol(name)
