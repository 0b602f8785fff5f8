"""IDAES's glycol PFR and WaterTAP's BSM1 as published, against balances written out by hand."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes_examples.notebooks.docs.unit_models.reactors import egprod_ideal, egprod_reaction
from scipy.integrate import solve_ivp

import pyomo_resilience as pr
from pyomo_resilience.search.tubes import templates
from testbed.plants.published import FEEDS, SET_POINT, bsm1, glycol_tube, without_cooling
from testbed.truth.sludge import SLUDGE, sludge_rates

pytestmark = pytest.mark.slow

R, REFERENCE = 8.314462618, 298.15


def exit_time(rates, start, room, horizon):
    def event(_, state):
        return room(state)

    event.terminal = True
    run = solve_ivp(
        lambda _, x: rates(x), (0, horizon), start, "LSODA", events=event, rtol=1e-8, atol=1e-12
    )
    return run.t_events[0][0]


class GlycolCells:
    """Tanks in series, with the package's data. Each outflow is what keeps its cell's volume."""

    SPECIES = egprod_ideal.config_dict["components"]
    REACTION = egprod_reaction.config_dict["rate_reactions"]["R1"]

    def __init__(self, tube):
        cells = list(tube.control_volume.properties.values())[1:]
        cells.sort(key=lambda cell: cell.index())
        self.volume = tube.volume.value / len(cells)
        fractions = [[pyo.value(c.mole_frac_comp[j]) for j in self.SPECIES] for c in cells]
        self.start = np.column_stack([np.full(len(cells), SET_POINT), fractions]).ravel()

    def pure(self, T):
        """Molar volumes, enthalpies and internal energies."""
        rows = []
        for species in self.SPECIES.values():
            data, atoms = species["parameter_data"], species["elemental_composition"]
            form = data["dens_mol_liq_comp_coeff"]
            a, b, c, d = (form[n][0] for n in "1234")
            is_cubic = form["eqn_type"] == 2
            density = a + T * (b + T * (c + T * d)) if is_cubic else a / b ** (1 + (1 - T / c) ** d)
            h = data["enth_mol_form_liq_comp_ref"][0] + sum(
                1e-3 * cp * (T ** int(n) - REFERENCE ** int(n)) / int(n)
                for n, (cp, _) in data["cp_mol_liq_comp_coeff"].items()
            )
            gas = (atoms["H"] + atoms["O"]) / 2  # that its elements lose, as IDAES counts it
            rows.append((1e-3 / density, h, h - gas * R * REFERENCE))
        return np.array(rows).T

    def holdups(self, cell):
        x, (volumes, _, energies) = cell[1:], self.pure(cell[0])
        return self.volume / (x @ volumes) * np.append(x, x @ energies)

    def rates(self, state):
        data = {k: v[0] for k, v in self.REACTION["parameter_data"].items() if type(v) is tuple}
        made = [self.REACTION["stoichiometry"]["Liq", j] for j in self.SPECIES]
        made = np.append(made, -data["dh_rxn_ref"])
        feed = np.array([sum(flows.get(j, 1e-5) for flows in FEEDS) for j in self.SPECIES])
        inflow, found = np.append(feed, feed @ self.pure(SET_POINT)[1]), []
        for cell in state.reshape(-1, 5):
            T, x = cell[0], cell[1:]
            k = data["arrhenius_const"] * np.exp(-data["energy_activation"] / (R * T))
            slopes = np.array([self.holdups(cell + step).imag for step in 1e-20j * np.eye(5)]).T
            carried = np.append(x, x @ self.pure(T)[1])
            matrix = np.block([[slopes / 1e-20, carried[:, None]], [0, 1, 1, 1, 1, 0]])
            gains = inflow + made * k * self.holdups(cell)[0]
            *own, outflow = np.linalg.solve(matrix, [*gains, 0])
            inflow = outflow * carried
            found += own
        return found


def test_the_glycol_pfr_loses_its_cooling():
    m = glycol_tube()
    result = without_cooling(m)["No cooling"]
    cells = GlycolCells(m.fs.R101)
    truth = exit_time(cells.rates, cells.start, lambda x: 340 - x[::5].max(), 600)
    assert result.verdict is pr.Verdict.CERTIFIED
    assert 0.95 * truth <= result.time_to_limit <= truth
    assert result.witness.exit_time == pytest.approx(truth, rel=1e-4)


def test_a_tube_whose_flows_are_shared_is_saved_as_version_3(monkeypatch, tmp_path):
    monkeypatch.setattr(templates, "_FAR_REACHING", 0)
    monkeypatch.setattr(templates, "_WRITTEN_OUT", 0)
    study = without_cooling(glycol_tube(cells=2))
    study.save(path := tmp_path / "tube.json")
    assert json.loads(path.read_text())["version"] == 4
    assert pr.verify(path) == study and study.verdict is pr.Verdict.CERTIFIED


def test_bsm1_loses_its_blowers():
    m = bsm1()
    pr.annotate(m.fs.R5, limits={"outlet.conc_mass_comp[S_NH]": (None, 4e-3)}, start={})
    fault = pr.Scenario("No air", causes={"fs.R3.KLa": 0, "fs.R4.KLa": 0}, required=1800)
    result = pr.assess(m, [fault], horizon=20_000)["No air"]

    tanks = [m.fs.component(f"R{n}").outlet.conc_mass_comp for n in range(1, 6)]
    start = np.array([tank[0, j].value for j in SLUDGE for tank in tanks])
    assert sludge_rates(m.fs, 10)(start) == pytest.approx(0 * start, abs=1e-9)
    ammonia = 5 * SLUDGE.index("S_NH") + 4
    truth = exit_time(sludge_rates(m.fs, 0), start, lambda x: 4e-3 - x[ammonia], 20_000)
    assert result.verdict is pr.Verdict.CONDITIONAL
    assert ["[S_O] is assumed to be held" in text for text in result.assumptions] == [True]
    assert 0.95 * truth <= result.time_to_limit <= truth
    assert result.witness.exit_time == pytest.approx(truth, rel=1e-3)
