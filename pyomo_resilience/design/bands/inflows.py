"""Bounds the inward flow on the faces of the envelope that are not invariant for every design."""

import math
from collections.abc import Iterator
from dataclasses import replace

from pyomo_resilience.check.bands import envelopes
from pyomo_resilience.check.bands.case import NoRange
from pyomo_resilience.check.bands.conditions import Conditions
from pyomo_resilience.design.shared.design_factors import affine_form, intermediate
from pyomo_resilience.design.shared.points import DesignRegion, points_for
from pyomo_resilience.model.region import Face
from pyomo_resilience.numerics.algebra.expression import Expr, nearest
from pyomo_resilience.numerics.bounds.obligation import Domain, Obligation
from pyomo_resilience.numerics.bounds.prover import Prover

from .tables import Bounds, Table, tabulate


def label(face: Face) -> str:
    return f"{face.span.key} {'<=' if face.is_upper else '>='} {nearest(face.end):.10g}"


def open_faces(
    conditions: Conditions, prover: Prover
) -> Iterator[tuple[Face, Obligation | None, bool]]:
    """Yield each face that is not proved for all designs, its obligation, and if that is strict."""
    case = conditions.case
    for face in envelopes.faces_to_prove(case):
        try:
            inward, strictly = envelopes.face_obligation(face, conditions)
        except (NoRange, ArithmeticError):
            yield face, None, False
            continue
        if not envelopes.face_holds("", inward, strictly, prover):
            yield face, inward, strictly


def inflow_table(
    inward: Obligation,
    conditions: Conditions,
    region: DesignRegion,
    everywhere: bool,
    prover: Prover,
) -> Table:
    """The least rate at which the flow points inward on a face, as the design varies."""
    known = conditions.case.scope.ranges
    exprs = affine_form([inward.expr], region.centre)
    given = inward.domain
    in_the_set = set().union(*(g.symbols for g in (*given.constraints, *given.equations)))
    ranges = given.ranges | {intermediate(n): known[n] for n in given.ranges if n in region.centre}

    def bound(at: tuple[Expr, ...], is_ray: bool) -> Bounds:
        box = {name: ranges[name] for name in in_the_set | at[0].symbols}
        obligation = replace(
            inward, expr=at[0], domain=Domain.of(box, given.constraints, given.equations)
        )
        (least,) = prover.by_subdivision("", obligation)
        if least == math.inf or (least < 0 and prover.nonnegative("", obligation)):
            least = 0.0
        return {"inflow": least}

    points = points_for(exprs.factors, region, everywhere)
    return tabulate(exprs, points, bound, True, region.parameters)
