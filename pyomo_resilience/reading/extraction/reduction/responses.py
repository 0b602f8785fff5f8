"""How flows respond at once to a draw from some holdups, which tells the gain of their recycle.

A vessel that is always full loses outflow F for whatever else is drawn from it. In a recycle of
gain g, F = (F₀ - w) / (1 - g) for a draw w. So the response -∂F/∂w is positive exactly where g < 1,
whatever the sign of F itself. With several vessels, the gains form a matrix G ≥ 0. Its spectral
radius is below 1 exactly if every vessel's response to a draw from them all is positive.
"""

from collections.abc import Mapping
from dataclasses import replace

from pyomo_resilience.model.plant import reached_from
from pyomo_resilience.model.symbols import DRAW, derivative
from pyomo_resilience.numerics.algebra.brackets import Linearity, Substitution, TimeDerivative
from pyomo_resilience.numerics.algebra.expression import ONE, ZERO, Expr, symbol, total
from pyomo_resilience.numerics.algebra.probes import Identities, Point

from .index_reduction import Reduction, singular
from .linear_systems import LinearSolution
from .signals import Naming, signals_written_out


def responses(
    reduction: Reduction,
    draws: Mapping[str, Expr | None],
    flows: list[list[str]],
    values: Mapping[str, float],
) -> list[Expr]:
    """Return -∂F/∂w at w = 0 in the reduction's symbols, for each F that is a sum of variables.

    `draws` is as in a `Dae`, and `values` are the model's.
    """
    drawn = reduction.again(replace(reduction.given, draws=draws))
    written, identities = signals_written_out(drawn.signals), Identities()
    sums = [written(total(map(drawn.value, names))) for names in flows]
    residuals = {z: written(expr) for z, expr in drawn.implicit.items()}
    # The implicit function theorem gives the slopes of the implicit variables.
    moved = {z: derivative(z) for z in residuals if DRAW in reached_from([z], residuals.get)}
    slope = TimeDerivative({DRAW: ONE} | {z: symbol(rate) for z, rate in moved.items()})
    linear, at = Linearity(moved.values()), Point({**values, DRAW: 0.0})
    forms = [(z, linear(slope(residuals[z])) or {}) for z in moved]
    slopes = LinearSolution(forms, dict.fromkeys(moved.values(), 0), at, identities).solved
    if len(slopes) < len(moved):
        raise singular("the response of a recycle", moved)
    found = [-Substitution(slopes)(slope(flow)) for flow in sums]
    unknown = set().union(*(each.symbols for each in found)) & reduction.dae.tiers.keys()
    at_rest = Substitution({DRAW: ZERO} | {name: reduction.value(name) for name in unknown})
    shallow = Naming(reduction.signals, every=False)
    return [ZERO if identities.is_zero(each) else shallow(each) for each in map(at_rest, found)]
