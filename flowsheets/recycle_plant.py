"""An IDAES plant on modular ideal-liquid properties. Time is in s and heat in W.

    feed ─▶ mixer ─▶ heater ─▶ r1 ─▶ r2 ─▶ splitter ─▶ product
              ▲                               │
              └───────────── recycle ─────────┘

A reacts to B in a solvent, and gives off heat. The data are illustrative. In the dynamic plant a
PIDController drives the duty of r1. Its steady-state twin gives the same law with `controller=`.
"""

from typing import Any

import pyomo.environ as pyo
from idaes.core import Component, FlowsheetBlock, LiquidPhase, MaterialFlowBasis
from idaes.models.control.controller import ControllerType, PIDController
from idaes.models.properties.modular_properties import (
    GenericParameterBlock,
    GenericReactionParameterBlock,
)
from idaes.models.properties.modular_properties.base.generic_reaction import ConcentrationForm
from idaes.models.properties.modular_properties.eos.ideal import Ideal
from idaes.models.properties.modular_properties.pure.ConstantProperties import Constant
from idaes.models.properties.modular_properties.reactions.dh_rxn import constant_dh_rxn
from idaes.models.properties.modular_properties.reactions.rate_constant import arrhenius
from idaes.models.properties.modular_properties.reactions.rate_forms import power_law_rate
from idaes.models.properties.modular_properties.state_definitions import FTPx
from idaes.models.unit_models import CSTR, Heater, Mixer, MomentumMixingType, Separator
from pyomo.environ import units as u
from pyomo.network import Arc

import pyomo_resilience as pr

BASE_UNITS = {"time": u.s, "length": u.m, "mass": u.kg, "amount": u.mol, "temperature": u.K}
# molar density [mol/m³], heat capacity [J/mol/K], enthalpy of formation [J/mol], feed fraction
SPECIES = {
    "A": (14_000.0, 120.0, -120e3, 0.1),
    "B": (15_000.0, 130.0, -160e3, 0.0),
    "solvent": (55_000.0, 75.0, -286e3, 0.9),
}
ATOMS = {"A": {"C": 3, "H": 6, "O": 1}, "B": {"C": 3, "H": 6, "O": 1}, "solvent": {"H": 2, "O": 1}}
PRESSURE = 101_325.0
DUTY = 6.0e5
SET_POINT, GAIN = 330.0, 6.0e4


def liquid() -> dict[str, Any]:
    components = {
        name: {
            "type": Component,
            "elemental_composition": ATOMS[name],
            "dens_mol_liq_comp": Constant,
            "enth_mol_liq_comp": Constant,
            "cp_mol_liq_comp": Constant,
            "parameter_data": {
                "dens_mol_liq_comp_coeff": (density, u.mol / u.m**3),
                "cp_mol_liq_comp_coeff": (cp, u.J / u.mol / u.K),
                "enth_mol_form_liq_comp_ref": (formation, u.J / u.mol),
            },
        }
        for name, (density, cp, formation, _) in SPECIES.items()
    }
    return {
        "components": components,
        "phases": {"Liq": {"type": LiquidPhase, "equation_of_state": Ideal}},
        "base_units": BASE_UNITS,
        "state_definition": FTPx,
        "state_bounds": {
            "flow_mol": (0, 100, 1000, u.mol / u.s),
            "temperature": (273.15, 320, 450, u.K),
            "pressure": (5e4, PRESSURE, 1e6, u.Pa),
        },
        "pressure_ref": (PRESSURE, u.Pa),
        "temperature_ref": (298.15, u.K),
    }


def kinetics() -> dict[str, Any]:
    reaction = {
        "stoichiometry": {("Liq", "A"): -1, ("Liq", "B"): 1},
        "heat_of_reaction": constant_dh_rxn,
        "rate_constant": arrhenius,
        "rate_form": power_law_rate,
        "concentration_form": ConcentrationForm.molarity,
        "parameter_data": {
            "dh_rxn_ref": (-40e3, u.J / u.mol),
            "arrhenius_const": (2.0e4, 1 / u.s),
            "energy_activation": (45e3, u.J / u.mol),
        },
    }
    return {
        "base_units": BASE_UNITS,
        "rate_reactions": {"R1": reaction},
        "reaction_basis": MaterialFlowBasis.molar,
    }


def build(dynamic: bool = True, properties: dict[str, Any] | None = None) -> Any:
    m = pyo.ConcreteModel()
    clock = {"time_set": [0, 600], "time_units": u.s} if dynamic else {}
    fs = m.fs = FlowsheetBlock(dynamic=dynamic, **clock)
    fs.liquid = GenericParameterBlock(**(properties or liquid()))
    fs.kinetics = GenericReactionParameterBlock(property_package=fs.liquid, **kinetics())
    common = {"property_package": fs.liquid}
    steady = common | {"dynamic": False}
    fs.mixer = Mixer(
        inlet_list=["feed", "recycle"], momentum_mixing_type=MomentumMixingType.none, **steady
    )
    fs.heater = Heater(**steady)
    # The enthalpies of formation carry the heat of reaction.
    fs.r1 = CSTR(reaction_package=fs.kinetics, has_heat_transfer=True, **common)
    fs.r2 = CSTR(reaction_package=fs.kinetics, has_heat_transfer=True, **common)
    fs.splitter = Separator(outlet_list=["product", "recycle"], **steady)
    fs.mixed = Arc(source=fs.mixer.outlet, destination=fs.heater.inlet)
    fs.heated = Arc(source=fs.heater.outlet, destination=fs.r1.inlet)
    fs.between = Arc(source=fs.r1.outlet, destination=fs.r2.inlet)
    fs.reacted = Arc(source=fs.r2.outlet, destination=fs.splitter.inlet)
    fs.returned = Arc(source=fs.splitter.recycle, destination=fs.mixer.recycle)
    if dynamic:
        fs.control = PIDController(
            process_var=fs.r1.outlet.temperature,
            manipulated_var=fs.r1.heat_duty,
            controller_type=ControllerType.P,
            calculate_initial_integral=False,
        )
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    if dynamic:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2, wrt=fs.time)
        fs.control.setpoint.fix(SET_POINT)
        fs.control.gain_p.fix(GAIN)
        fs.control.mv_ref.fix(0.0)
    else:
        fs.r1.heat_duty.fix(0.0)

    fs.mixer.feed.flow_mol.fix(50.0)
    fs.mixer.feed.temperature.fix(300.0)
    fs.mixer.feed.pressure.fix(PRESSURE)
    for name, (*_, fraction) in SPECIES.items():
        fs.mixer.feed.mole_frac_comp[:, name].setlb(0.0)
        fs.mixer.feed.mole_frac_comp[:, name].fix(fraction)
    fs.mixer.outlet.pressure.fix(PRESSURE)
    fs.heater.heat_duty.fix(5.0e4)
    fs.r1.volume.fix(0.5)
    fs.r2.volume.fix(0.5)
    fs.r2.heat_duty.fix(0.0)
    fs.splitter.split_fraction[:, "recycle"].fix(0.3)
    return m


def law(unit: Any, t: float) -> Any:
    return GAIN * (SET_POINT - unit.outlet.temperature[t])


ANNOTATION: dict[str, Any] = {
    "limits": {"outlet.temperature": (300.0, 360.0)},
    "normal": {"outlet.temperature": (315.0, 345.0)},
    "inputs": {"heat_duty": (-DUTY, DUTY)},
    "envelope": {
        "outlet.mole_frac_comp[A]": (0.0, 0.1),
        "outlet.mole_frac_comp[solvent]": (0.89, 0.91),
    },
}


def annotated(dynamic: bool = True, properties: dict[str, Any] | None = None, **more: Any) -> Any:
    m = build(dynamic, properties)
    by_rule: dict[str, Any] = {"controller": {"heat_duty": law}}
    pr.annotate(m.fs.r1, **ANNOTATION, **({} if dynamic else by_rule), **more)
    pr.annotate(m.fs.r2, **ANNOTATION, **by_rule, **more)
    return m


def annotated_design(leftover: float = 0.06, fault_time: float = 20.0) -> Any:
    """The least total volume that leaves so small a mole fraction of A, on the steady twin."""
    m = annotated(dynamic=False, fault_time=fault_time, recovery_time=600.0)
    reactors = (m.fs.r1, m.fs.r2)
    for reactor in reactors:
        reactor.volume.unfix()
        reactor.volume[0].bounds = (0.1, 2.0)
        reactor.heat_duty.unfix()
        reactor.heat_duty[0].bounds = (-DUTY, DUTY)
        reactor.outlet.temperature[0].setub(360.0)
    m.purity = pyo.Constraint(expr=m.fs.r2.outlet.mole_frac_comp[0, "A"] <= leftover)
    m.volume = pyo.Objective(expr=m.fs.r1.volume[0] + m.fs.r2.volume[0])
    m.fs.resilience = pr.ResilienceBlock(design=[reactor.volume for reactor in reactors])
    return m
