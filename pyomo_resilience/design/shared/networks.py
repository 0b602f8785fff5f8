"""A Network whose design variables are symbols, in the forms that the proofs need."""

from collections.abc import Mapping
from dataclasses import replace

from pyomo_resilience.model.network import Network
from pyomo_resilience.model.units import Input, Subsystem
from pyomo_resilience.numerics.algebra.expression import ONE, Call, Expr, constant, symbol
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.numerics.algebra.simplification import quotient

from .design_factors import is_design_factor


def with_scaled_inputs(network: Network) -> Network:
    """Scale each input whose range is designed to [-1, 1], moving its size into the rates."""
    sized = {
        u.symbol: (u.lo + u.hi) / 2 + (u.hi - u.lo) / 2 * symbol(u.symbol)
        for unit in network.values()
        for u in unit.inputs
        if None in u.range
    }
    if not sized:
        return network

    def scaled(u: Input) -> Input:
        if u.symbol not in sized:
            return u
        law = None if u.law is None else quotient(u.law * 2 - u.lo - u.hi, u.hi - u.lo)
        return replace(u, lo=-ONE, hi=ONE, law=law)

    network = _substituted(network, sized)
    units = {n: replace(u, inputs=tuple(map(scaled, u.inputs))) for n, u in network.items()}
    return replace(network, units=units)


def at_design(network: Network, design: Mapping[str, float]) -> Network:
    """Substitute values for some or all design variables. The inputs must have been scaled."""
    if not design:
        return network
    values = {name: constant(value) for name, value in design.items()}
    left = {name: ends for name, ends in network.design.items() if name not in design}
    return replace(_substituted(network, values), design=left)


def _substituted(network: Network, values: Mapping[str, Expr]) -> Network:
    def put(expr: Expr) -> Expr:
        return substitute(expr, values)

    def unit_with(unit: Subsystem) -> Subsystem:
        return replace(
            unit,
            rates={x: put(rate) for x, rate in unit.rates.items()},
            alone={x: put(rate) for x, rate in unit.alone.items()},
            barriers=tuple(replace(b, h=put(b.h)) for b in unit.barriers),
            inputs=tuple(u if u.law is None else replace(u, law=put(u.law)) for u in unit.inputs),
            envelope=tuple(replace(span, expr=put(span.expr)) for span in unit.envelope),
        )

    return replace(
        network,
        units={name: unit_with(unit) for name, unit in network.items()},
        couplings=(),  # no proof reads them
        signals={name: put(expr) for name, expr in network.signals.items()},
        implicit={n: replace(e, residual=put(e.residual)) for n, e in network.implicit.items()},
    )


def nonaffine_design_variables(network: Network) -> set[str]:
    """Find the design variables that appear elsewhere than in a rate's factors.

    A proof has to cover the whole range of each.
    """
    design = network.design.keys()
    exprs = [*network.signals.values(), *network.residuals.values()]
    found: set[str] = set()
    for unit in network.values() if design else ():
        exprs += [b.h for b in unit.barriers] + [span.expr for span in unit.envelope]
        exprs += [u.law for u in unit.inputs if u.law is not None]
        for atom in set().union(*(e.atoms for e in (*unit.rates.values(), *unit.alone.values()))):
            if isinstance(atom, Call) and not is_design_factor(atom, design):
                found |= atom.symbols
    return found.union(*(expr.symbols for expr in exprs)) & design


def unused_design_variables(network: Network) -> set[str]:
    """The design variables that no unit depends on. The inputs must have been scaled."""
    used = network.closure({name for unit in network.values() for name in unit.symbols})
    return network.design.keys() - used


def proof_inputs(network: Network) -> object:
    """Collect what the proofs depend on, so that two readings of a plant can be compared."""
    units = {name: replace(unit, operating_points=()) for name, unit in network.items()}
    algebra = network.signals, network.implicit_equations
    return units, network.design.keys(), network.disturbances, algebra
