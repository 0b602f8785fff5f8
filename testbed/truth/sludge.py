"""The balances of BSM1, written out by hand."""

import numpy as np
import pyomo.environ as pyo

SLUDGE = ("S_S", "X_S", "X_BH", "X_BA", "S_O", "S_NO", "S_NH", "S_ND", "X_ND")


def sludge_rates(fs, aeration):
    """Activated Sludge Model 1 in five tanks, in kg/m³ and days. The last one's oxygen is held."""
    matrix = fs.rxn_props.rate_reaction_stoichiometry
    made = np.array([[pyo.value(matrix[f"R{n}", "Liq", j]) for n in range(1, 9)] for j in SLUDGE])
    feed = np.array([fs.FeedWater.conc_mass_comp[0, j].value for j in SLUDGE])
    returned = {"S": 0.6 + 0.4 * (1 - 0.48956) * 0.97955, "X": 0.6 + 0.4 * (1 - 0.00187) * 0.97955}
    flow = 18446 / (1 - returned["S"])
    volumes = np.array([fs.component(f"R{n}").volume[0].value for n in range(1, 6)])

    def rates(state):
        c = state.reshape(len(SLUDGE), 5)
        ss, xs, bh, ba, o, no, nh, nd, xnd = c
        aerobic, anoxic = o / (2e-4 + o), 0.8 * 2e-4 / (2e-4 + o) * no / (5e-4 + no)
        growth = 4 * ss / (1e-2 + ss) * bh
        hydrolysis = 3 * xs / (0.1 * bh + xs) * (aerobic + anoxic) * bh
        nitrifying = 0.5 * nh / (1e-3 + nh) * o / (4e-4 + o) * ba
        processes = [growth * aerobic, growth * anoxic, nitrifying, 0.3 * bh, 0.05 * ba]
        processes += [50 * nd * bh, hydrolysis, hydrolysis * xnd / (xs + 1e-10)]
        mixed = 18446 / flow * feed + [returned[j[0]] for j in SLUDGE] * c[:, -1]
        found = made @ processes - flow / volumes * np.diff(c, prepend=mixed[:, None])
        found[4, 2:4] += 24 * aeration * (8e-3 - o[2:4])
        found[4, 4] = 0
        return found.ravel() / 86400

    return rates
