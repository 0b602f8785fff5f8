"""Plants whose size decides whether a trip holds. Each gives a model, its design and scenarios."""

from dataclasses import replace

import pyomo.environ as pyo
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import HeatExchanger
from scipy.optimize import brentq

import pyomo_resilience as pr
from pyomo_resilience.flowsheets import cooled_reactor
from testbed.truth import scenarios as truth

from .idaes_units import flowsheet

HORIZON = 20_000


def reactor(set_point=343.15, delay=20):
    """The least volume with which a trip of the feed holds a loss of cooling."""
    m = cooled_reactor.annotated()
    m.reactor.V.unfix()
    m.reactor.V.setlb(1.5)
    m.cost = pyo.Objective(expr=m.reactor.V)
    trip = replace(cooled_reactor.TRIP, above=set_point, delay=delay)
    lost = pr.Scenario("No cooling", causes={"reactor.valve": 0}, trips=[trip], required=HORIZON)
    return m, [m.reactor.V], [lost]


def _at_rest(volume):
    c = 2 / (1 + volume)
    jacket = 333 - (240 * volume * c - 240) / 12
    valve = 12 * (333 - jacket) / (41.8 * (jacket - 293))
    return {"T": 333, "c": c, "Tj": jacket, "integral": (valve - 0.14) / 0.1}


def reactors_margin(volume, set_point=343.15, delay=20):
    """By SciPy, from the corners of a start that has moved with the steady state."""
    move = {x: number - _at_rest(5)[x] for x, number in _at_rest(volume).items()}
    stated = cooled_reactor.ANNOTATION["start"]
    start = {x: (lo + move[x], hi + move[x]) for x, (lo, hi) in stated.items()}
    start["integral"] = (0, 0)  # a shut valve does not read it
    model = truth.reactor(volume, trip=set_point, valve=0.0)
    trigger, _, actions = model.events["trip"]
    model = replace(model, margin=lambda x, u: 1.0, events={"trip": (trigger, delay, actions)})
    return 353.15 - max(path.states[0].max() for path in truth.from_corners(model, start, 5000))


def reactors_least_volume(**trip):
    return brentq(lambda volume: reactors_margin(volume, **trip), 1.5, 12, xtol=1e-4)


def cooler():
    """IDAES's exchanger, solved. It cools 1 L/s from 323 K with twice as much at 299 K."""
    m = flowsheet(dynamic=False)
    m.fs.liquid = SaponificationParameterBlock()
    side = {"property_package": m.fs.liquid}
    unit = m.fs.x = HeatExchanger(hot_side=side, cold_side=side)
    for port, flow, kelvin in ((unit.hot_side_inlet, 1e-3, 323), (unit.cold_side_inlet, 2e-3, 299)):
        port.flow_vol.fix(flow)
        port.conc_mol_comp.fix(100)
        port.conc_mol_comp[0, "H2O"].fix(55388)
        port.temperature.fix(kelvin)
        port.pressure.fix(101325)
    unit.area.fix(8)
    unit.overall_heat_transfer_coefficient.fix(500)
    pr.ensure_ipopt()
    unit.initialize(outlvl=40)
    return m


def tripped_cooler():
    """Its safe areas end on both sides: at 8 m² the outlet passes its limit despite the trip."""
    unit = (m := cooler()).fs.x
    limits, holdup = (
        {"hot_side_outlet.temperature": (None, 316)},
        {"hot_side": 0.1, "cold_side": 0.2},
    )
    pr.annotate(unit, limits=limits, holdup=holdup, start={})
    unit.area.unfix()
    unit.area.bounds = 2, 40
    m.cost = pyo.Objective(expr=unit.area)
    actions = {"fs.x.hot_side_inlet.flow_vol": 1e-4}
    trip = pr.Trip("fs.x.hot_side_outlet.temperature", above=315, delay=120, actions=actions)
    causes = {"fs.x.cold_side_inlet.flow_vol": 1e-4}
    return m, [unit.area], [pr.Scenario("No water", causes=causes, trips=[trip], required=3600)]
