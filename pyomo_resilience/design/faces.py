"""What the rates take for granted, over all designs: the envelope, and well-posed equations."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ..algebra.expression import Expr, nearest
from ..errors import listing
from ..index import envelopes
from ..index.case import NoRange
from ..index.conditions import Conditions
from ..network.region import Face
from ..proof.obligation import Domain, Obligation
from ..proof.prover import Prover
from .lumps import between, lumped
from .points import Area, points_for
from .tables import Bounds, Table, tabulate


def label(face: Face) -> str:
    return f"{face.span.key} {'<=' if face.is_upper else '>='} {nearest(face.end):.10g}"


def open_faces(conditions: Conditions, prover: Prover) -> Iterator[tuple[Face, Obligation | None]]:
    """The faces that do not hold for every design, each with what would make it hold."""
    case = conditions.case
    states = set(case.unit.rates)
    for face in envelopes.faces_to_prove(case):
        try:
            inward, strictly = envelopes.face_obligation(
                face, case.scope, states, conditions.in_fault
            )
        except (NoRange, ArithmeticError):
            yield face, None
            continue
        if not envelopes.face_holds("", inward, strictly, prover):
            yield face, inward


def inflow_table(
    inward: Obligation, conditions: Conditions, area: Area, everywhere: bool, prover: Prover
) -> Table:
    """The least rate at which the flow points inward on a face, as the design varies."""
    known = conditions.case.scope.ranges
    exprs = lumped([inward.expr], area.centre)
    given = inward.domain
    in_the_set = set().union(*(g.symbols for g in (*given.constraints, *given.equations)))
    ranges = given.ranges | {between(n): known[n] for n in given.ranges if n in area.centre}

    def bound(at: tuple[Expr, ...], is_ray: bool) -> Bounds:
        box = {name: ranges[name] for name in in_the_set | at[0].symbols}
        obligation = replace(
            inward, expr=at[0], domain=Domain.of(box, given.constraints, given.equations)
        )
        (least,) = prover.by_subdivision("", obligation)
        if least == math.inf or (least < 0 and prover.nonnegative("", obligation)):
            least = 0.0
        return {"inflow": least}

    return tabulate(exprs, points_for(exprs.lumps, area, everywhere), bound, with_rays=True)


def doubts(conditions: Conditions, prover: Prover) -> tuple[list[str], list[str]]:
    """Why the equations may not be well posed, and the implicit variables that may leave range."""
    scope, unit = conditions.case.scope, conditions.case.unit
    exprs = [*conditions.h.values(), *conditions.laws.values()]
    watched = set().union(*(g.symbols for g in [*exprs, *(f.g for f in conditions.case.faces)]))
    exprs += [rate for state, rate in unit.rates.items() if state in watched]
    problems, loose = [], []
    try:
        if partial := envelopes.partial_terms(exprs, scope):
            defined = Obligation(partial, scope.domain(partial))
            if not prover.reaches("", defined, -1e300):
                problems.append("its equations have no pole on its ranges")
        used = watched.union(*(expr.symbols for expr in exprs)) & scope.ranges.keys()
        for name in sorted(used & scope.equations.keys()):
            used |= scope.domain(scope.equations[name]).ranges.keys()
        for block in envelopes.implicit_blocks(scope, used):
            if not (sign := envelopes.regular_sign(block, scope, prover)):
                problems.append(f"its equations determine {listing(block)} on its ranges")
                continue
            loose += [
                name
                for name in block
                if name not in unit.rates
                and not envelopes.stays_in_range(name, block, sign, scope, prover)
            ]
    except (NoRange, ArithmeticError):
        problems.append("its equations are well posed on its ranges")
    return problems, loose
