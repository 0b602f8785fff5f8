"""Published flowsheets, each with a size to choose and a failure that it must survive.

The flowsheets are their publishers', and so are methanol's revenue and HDA's operating cost. The
limits, the failures and the prices of the vessels are illustrative.
"""

import pyomo.environ as pyo
from pyomo.environ import units

import pyomo_resilience as pr

from . import published, tutorials
from .vessels import TEMPERATURE


def methanol():
    """The plant's revenue, less the reactor's holdup. It must outlast a loss of cooling."""
    m = tutorials.methanol_with_recycle()
    m.holdup = pyo.Var(bounds=(20, 600), initialize=150, units=units.m**3)
    m.fs.objective.expr += 2000 * m.holdup / units.m**3 * int(m.fs.objective.sense)
    limits, inputs = {TEMPERATURE: (None, 550)}, {"heat_duty": (-8e7, 0)}
    pr.annotate(m.fs.R101, limits=limits, inputs=inputs, start={}, holdup=m.holdup)
    lost = pr.Scenario("No cooling", causes={"fs.R101.heat_duty": 0}, required=5)
    return m, [m.holdup], [lost]


def hda():
    """The tutorial's cost of heating and cooling, and that of the reactor's holdup."""
    m = tutorials.hda()
    fs = m.fs
    m.holdup = pyo.Var(bounds=(0.2, 10), initialize=1, units=units.m**3)
    cooling = 0.212e-7 * -(fs.F101.heat_duty[0] + fs.R101.heat_duty[0])
    heating = 2.2e-7 * fs.H101.heat_duty[0] + 1.9e-7 * fs.F102.heat_duty[0]
    m.cost = pyo.Objective(expr=3600 * 24 * 365 * (heating + cooling) + 5000 * m.holdup)
    fs.H101.outlet.temperature.unfix()
    fs.H101.outlet.temperature[0].bounds = 500, 600
    pr.annotate(fs.R101, limits={TEMPERATURE: (None, 820)}, start={}, holdup=m.holdup)
    fire = pr.Scenario("Fire", causes={"fs.R101.heat_duty": 2e4}, required=60)
    return m, [m.holdup], [fire]


def bsm1():
    """The least volume of the five tanks with which the effluent outlasts a loss of air."""
    m = published.bsm1()
    volumes = [m.fs.component(f"R{n}").volume[0] for n in range(1, 6)]
    for volume in volumes:
        volume.unfix()
        volume.bounds = 700, 2500
    m.cost = pyo.Objective(expr=sum(volumes) / 1000)
    pr.annotate(m.fs.R5, limits={"outlet.conc_mass_comp[S_NH]": (None, 4e-3)}, start={})
    lost = pr.Scenario("No air", causes={"fs.R3.KLa": 0, "fs.R4.KLa": 0}, required=1800)
    return m, volumes, [lost]
