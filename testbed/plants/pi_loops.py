"""PI loops with a start: IDAES's own CSTR under its own controller, and a train of heated tanks."""

import numpy as np
import pyomo.environ as pyo
from idaes.models.control.controller import ControllerType, PIDController
from idaes.models.properties.examples import saponification_reactions, saponification_thermo
from idaes.models.unit_models import CSTR

import pyomo_resilience as pr
from testbed.plants.idaes_units import finish, flowsheet
from testbed.plants.loops import dynamic, plant
from testbed.truth.repeated_faults import Truth

_HEAT_CAPACITY = 55388 * 75.327  # J/(m³ K)
_STATED = {"limits": {"outlet.temperature": (None, 318)}, "inputs": {"heat_duty": (0, 1e5)}}


def pi_cstr():
    """Saponification in 1 m³, at rest at 310 K under a PI controller on its duty."""
    m = flowsheet()
    fs = m.fs
    fs.liquid = saponification_thermo.SaponificationParameterBlock()
    fs.kinetics = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.liquid
    )
    unit = fs.r = CSTR(
        property_package=fs.liquid,
        reaction_package=fs.kinetics,
        has_heat_transfer=True,
        has_heat_of_reaction=True,
        has_equilibrium_reactions=False,
    )
    loop = fs.c = PIDController(
        process_var=unit.outlet.temperature,
        manipulated_var=unit.heat_duty,
        controller_type=ControllerType.PI,
        calculate_initial_integral=False,
    )
    finish(m)
    unit.inlet.flow_vol.fix(1e-3)
    unit.inlet.conc_mol_comp.fix(100)
    unit.inlet.conc_mol_comp[:, "H2O"].fix(55388)
    unit.inlet.temperature.fix(303)
    unit.inlet.pressure.fix(101325)
    unit.volume.fix(1)
    loop.gain_p.fix(1e4)
    loop.gain_i.fix(30)
    loop.setpoint.fix(310)
    loop.mv_ref.fix(2.5e4)
    fs.fix_initial_conditions("steady-state")
    loop.mv_integral_component[0].unfix()
    unit.outlet.temperature[0].fix(310)
    pr.ensure_ipopt()
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    pr.annotate(unit, **_STATED, start={}, fault_time=120)
    return m


def pi_cstr_truth():
    """The two reactants are fed alike, so one concentration stands for both."""

    def rates(x, heat_duty=None):
        kelvin, ester, integral = x
        rate = 3.132e6 * np.exp(-43000 / (8.314462618 * kelvin)) * ester**2
        if heat_duty is None:
            heat_duty = np.clip(2.5e4 + 1e4 * (310 - kelvin) + integral, 0, 1e5)
        heating = (303 - kelvin) / 1000 + (49000 * rate + heat_duty) / _HEAT_CAPACITY
        return [heating, (100 - ester) / 1000 - rate, 30 * (310 - kelvin)]

    start = {"outlet.temperature": (310 - 1e-6, 310), "c": (0.7466,) * 2, "I": (-657.93,) * 2}
    return Truth(rates, start, **_STATED)


def heated_tanks(count, **more):
    """In series and nearly alike, each heated through its wall under its own PI loop. K and s."""
    m = plant(*(f"tank{at}" for at in range(count)))
    tanks = [m.component(f"tank{at}") for at in range(count)]
    for at, b in enumerate(tanks):
        b.power = pyo.Var(m.t, initialize=0.4)

        def heating(b, t, at=at):
            inlet = tanks[at - 1].T[t] if at else 330
            gained = 0.3 * (inlet - b.T[t]) + 290 - b.T[t] + 4 * (b.wall[t] - b.T[t])
            return gained / (600 + 37 * (at % 7))

        dynamic(
            b,
            T=heating,
            wall=lambda b, t: (100 * b.power[t] - 4 * (b.wall[t] - b.T[t])) / 120,
            integral=lambda b, t: (330 - b.T[t]) / 500,
        )()
        b.control = pyo.Constraint(
            m.t, rule=lambda b, t: b.power[t] == 0.4 + 0.04 * (330 - b.T[t] + b.integral[t])
        )
        start = {"T": (329.5, 330.5), "wall": (339, 341), "integral": (-0.3, 0.3)}
        stated = {"limits": {"T": (305, 360)}, "inputs": {"power": (0, 1)}, "start": start}
        pr.annotate(b, **stated, **more, time_units="s")
    return m
