"""Whether the plant stays in the ranges that the proofs use: faces, implicit blocks, poles."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from itertools import permutations

from ..algebra.expression import ZERO, Expr, constant, product, symbol, total
from ..algebra.functions import derivative, substitute
from ..algebra.rational import cancel
from ..network.region import Face
from ..proof.obligation import Domain, Obligation
from ..proof.prover import Prover
from .case import Case, Scope

MAX_IMPLICIT = 4
_POSITIVE = sys.float_info.min
_PARTIAL = ("log", "pow", "asin", "logmean")


def faces_to_prove(case: Case) -> list[Face]:
    """Every face but the ranges of implicit variables, which `stays_in_range` looks at."""
    implicit = case.scope.equations.keys() - case.unit.rates.keys()
    return [face for face in case.faces if face.span.expr.name not in implicit]


def face_obligation(
    face: Face, scope: Scope, states: set[str], rate_of: Callable[[Expr], Expr]
) -> tuple[Obligation, bool]:
    """What keeps the plant on the right side of a face, and whether it must be strictly positive.

    A range on anything but the unit's own states cannot be guarded by the flow: it has to follow
    from the other ranges.
    """
    g = face.g
    if not g.symbols or not g.symbols <= states:
        others = Scope(
            scope.ranges,
            tuple(c for c in scope.constraints if c.symbols <= states),
            scope.equations,
        )
        return Obligation(g, others.domain(g)), False
    inward = rate_of(g)
    is_flat = all(len(monomial) <= 1 for monomial in g.terms) and g.atoms == g.symbols
    for name in sorted(g.symbols) if is_flat else ():
        if (line := g.affine_in(name)) is not None and all(g.affine_in(n) for n in g.symbols):
            return _on_plane(inward, scope, name, -line[1] / line[0]), False
    domain = scope.domain(inward, g)
    constraints = tuple(c for c in domain.constraints if c != g)
    return Obligation(inward, Domain(domain.box, constraints, (*domain.equations, g))), True


def face_holds(label: str, obligation: Obligation, strictly: bool, prover: Prover) -> bool:
    if strictly:
        return prover.reaches(label, obligation, _POSITIVE)
    return prover.nonnegative(label, obligation)


def _on_plane(expr: Expr, scope: Scope, name: str, value: Expr) -> Obligation:
    """The face is substituted exactly, since the least rate on it is often exactly zero."""

    def put(part: Expr) -> Expr:
        return cancel(substitute(part, {name: value}))

    constraints = [put(g) for g in scope.constraints]
    if name in scope.ranges:
        lo, hi = scope.ranges[name]
        constraints += [value - lo, hi - value]
    if any(g.value is not None and g.value < 0 for g in constraints):
        return Obligation(ZERO, Domain(()))  # the face lies outside the safe set
    equations = {other: put(r) for other, r in scope.equations.items() if other != name}
    on_face = Scope(scope.ranges, tuple(g for g in constraints if g.symbols), equations)
    return Obligation(put(expr), on_face.domain(put(expr)))


def partial_terms(exprs: list[Expr], scope: Scope) -> Expr:
    """A sum that has a bound just where all the expressions are defined."""
    parts: dict[Expr, None] = {}
    for expr in exprs:
        # A branch need only be defined where it is taken, so an "if" is looked at whole.
        todo = [expr]
        while todo:
            for atom, n in sorted({factor for m in todo.pop().terms for factor in m}):
                op = getattr(atom, "op", None)
                lo, hi = scope.ranges.get(atom, (0, 0))
                if (n < 0 and op != "exp" and not (lo > 0 or hi < 0)) or op in (*_PARTIAL, "if"):
                    parts[symbol(atom) ** (-1 if n < 0 else 1)] = None
                elif op is not None:
                    todo += atom.args  # type: ignore[attr-defined]
    return total(part for part in parts if part.symbols <= scope.ranges.keys())


def implicit_blocks(scope: Scope, used: set[str]) -> Iterator[list[str]]:
    """The implicit variables in use, in the groups that must be solved together."""
    names = sorted(used & scope.equations.keys())
    if names:
        import networkx as nx

        graph = nx.DiGraph({n: sorted(scope.equations[n].symbols & set(names)) for n in names})
        yield from sorted(sorted(block) for block in nx.strongly_connected_components(graph))


def regular_sign(block: list[str], scope: Scope, prover: Prover) -> int:
    """The sign of the block's Jacobian determinant on the ranges, or 0 if it may vanish."""
    if len(block) > MAX_IMPLICIT:
        return 0
    jacobian = [[derivative(scope.equations[row], name) for name in block] for row in block]
    determinant = total(
        product(jacobian[row][column] for row, column in enumerate(order)) * _parity(order)
        for order in permutations(range(len(block)))
    )
    domain = scope.without(block).domain(determinant)
    for sign in (1, -1):
        label = f"Jacobian of {', '.join(block)}, sign {sign}"
        if prover.reaches(label, Obligation(determinant * sign, domain), _POSITIVE):
            return sign
    return 0


def _parity(order: tuple[int, ...]) -> int:
    return (-1) ** sum(a > b for at, a in enumerate(order) for b in order[at + 1 :])


def stays_in_range(name: str, block: list[str], sign: int, scope: Scope, prover: Prover) -> bool:
    """One equation must change sign over the range. Several must have no solution on its ends."""
    for side, end, outward in zip(("lower", "upper"), scope.ranges[name], (-1, 1), strict=True):
        label = f"{name}, {side} end"
        residuals = [cancel(substitute(scope.equations[n], {name: constant(end)})) for n in block]
        domain = scope.without(block).domain(*residuals)
        if len(block) == 1:
            holds = prover.nonnegative(label, Obligation(residuals[0] * (sign * outward), domain))
        else:
            on_end = Domain(domain.box, domain.constraints, (*domain.equations, *residuals))
            holds = prover.reaches(label, Obligation(ZERO, on_end), math.inf)
        if not holds:
            return False
    return True
