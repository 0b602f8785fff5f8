"""A train of jacketed reactors under PI control, no two alike, and its twin for SciPy."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port
from scipy.integrate import solve_ivp

import pyomo_resilience as pr

HORIZON, LIMIT, SET_POINT = 20_000, 353.15, 333.0
FEED, PASSED = 0.002, 0.0005  # m³/s of fresh feed to each, and of product from the one before
WIDTHS = {"T": 0.5, "c": 0.01, "Tj": 1.0, "integral": 0.3}


def sizes(count):
    rng = np.random.default_rng(0)
    return rng.uniform(4.5, 5.5, count).round(3), rng.uniform(11, 13, count).round(2)


def steady(count):
    """Each state's value, for every reactor."""
    volumes, areas = sizes(count)
    found, before = [], 0.0
    for at, (V, UA) in enumerate(zip(volumes, areas, strict=True)):
        passed = PASSED * (at > 0)
        c = before = (2 * FEED + passed * before) / (FEED + passed + 2e-3 * V)
        heat = 1.2e5 * V * 2e-3 * c + 4000 * FEED * (303 - SET_POINT)
        Tj = SET_POINT - heat / UA
        found.append((SET_POINT, c, Tj, (heat / (41.8 * (Tj - 293)) - 0.14) / 0.1))
    return dict(zip(WIDTHS, np.transpose(found), strict=True))


def _reactor(time, V, UA, passed, rest):
    r = pyo.Block(concrete=True)
    for name, value in (rest | {"valve": 0.14, "T_in": SET_POINT, "c_in": 0.3}).items():
        r.add_component(name, pyo.Var(time, initialize=value))
    r.dT, r.dc, r.dTj, r.dI = (DerivativeVar(r.component(x), wrt=time) for x in WIDTHS)
    r.inlet = Port(initialize={"T": r.T_in, "c": r.c_in})
    r.outlet = Port(initialize={"T": r.T, "c": r.c})

    @r.Constraint(time, range(5))
    def balances(r, t, at):
        T, c, Tj = r.T[t], r.c[t], r.Tj[t]
        rate = 2e-3 * pyo.exp(-6000 * (1 / T - 1 / 333)) * c
        carried = 4000 * (FEED * (303 - T) + passed * (r.T_in[t] - T))
        return (
            V * r.dc[t] == FEED * (2 - c) + passed * (r.c_in[t] - c) - V * rate,
            4000 * V * r.dT[t] == carried + 1.2e5 * V * rate - UA * (T - Tj),
            2000 * r.dTj[t] == 41.8 * r.valve[t] * (293 - Tj) + UA * (T - Tj),
            r.dI[t] == (T - SET_POINT) / 1200,
            r.valve[t] == 0.14 + 0.1 * (T - SET_POINT + r.integral[t]),
        )[at]

    return r


def train(count, fouled=None):
    """The jacket of the reactor that is `fouled` passes a tenth less heat."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 1))
    rests, last = steady(count), None
    for at, (V, UA) in enumerate(zip(*(each.tolist() for each in sizes(count)), strict=True)):
        rest = {x: float(values[at]) for x, values in rests.items()}
        UA *= 0.9 if at == fouled else 1
        m.add_component(f"r{at}", r := _reactor(m.time, V, UA, PASSED * (at > 0), rest))
        if last is None:
            r.T_in.fix()
            r.c_in.fix()
        else:
            m.add_component(f"to_r{at}", Arc(source=last.outlet, destination=r.inlet))
        start = {x: (round(rest[x] - w, 4), round(rest[x] + w, 4)) for x, w in WIDTHS.items()}
        stated = {"limits": {"T": (None, LIMIT)}, "inputs": {"valve": (0, 1)}, "start": start}
        pr.annotate(r, **stated, controller_states=["integral"])
        last = r
    return m


def simulated(count, scenario):
    """The time to a limit from the steady state. A valve that is free is held shut."""
    (V, UA), stuck, error = sizes(count), np.full(count, np.nan), np.zeros(count)
    for given, into in ((scenario.causes, stuck), (scenario.sensors, error)):
        for name, amount in given.items():
            into[int(name.partition(".")[0][1:])] = np.min(amount)
    passed = PASSED * (np.arange(count) > 0)

    def rates(_, x):
        T, c, Tj, integral = x.reshape(4, count)
        rate, off = 2e-3 * np.exp(-6000 * (1 / T - 1 / 333)) * c, T + error - SET_POINT
        valve = np.where(np.isnan(stuck), np.clip(0.14 + 0.1 * (off + integral), 0, 1), stuck)
        carried = 4000 * (FEED * (303 - T) + passed * (np.roll(T, 1) - T))
        return np.concatenate(
            (
                (carried + 1.2e5 * V * rate - UA * (T - Tj)) / (4000 * V),
                (FEED * (2 - c) + passed * (np.roll(c, 1) - c)) / V - rate,
                (41.8 * valve * (293 - Tj) + UA * (T - Tj)) / 2000,
                off / 1200,
            )
        )

    def passes(_, x):
        return LIMIT - x[:count].max()

    passes.terminal = True
    start = np.concatenate(list(steady(count).values()))
    run = solve_ivp(rates, (0, HORIZON), start, "LSODA", events=passes, rtol=1e-8, atol=1e-10)
    return run.t[-1]
