"""The train of `pi_loops.heated_tanks`, written out again for SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

HORIZON, LOWEST, HIGHEST = 3600, 305, 360


def simulated(count, scenario, start=(330, 340, 0)):
    """The time to a limit, or the horizon. A power that is free is held at its greatest.

    `start` has the temperatures, the walls' and the integrals: one value for all, or one for each.
    """
    stuck, error = np.full(count, np.nan), np.zeros(count)
    for given, into in ((scenario.causes, stuck), (scenario.sensors, error)):
        for name, amount in given.items():
            into[int(name.partition(".")[0].removeprefix("tank"))] = np.max(amount)
    capacities = 600 + 37 * (np.arange(count) % 7)

    def rates(_, x):
        T, wall, integral = x.reshape(3, count)
        off, passed = 330 - T - error, 4 * (wall - T)
        power = np.where(np.isnan(stuck), np.clip(0.4 + 0.04 * (off + integral), 0, 1), stuck)
        gained = 0.3 * (np.append(330, T[:-1]) - T) + 290 - T + passed
        return np.concatenate((gained / capacities, (100 * power - passed) / 120, off / 500))

    def passes(_, x):
        return min(x[:count].min() - LOWEST, HIGHEST - x[:count].max())

    passes.terminal = True
    x = np.concatenate([np.broadcast_to(values, count) for values in start])
    return solve_ivp(rates, (0, HORIZON), x, "LSODA", events=passes, rtol=1e-8, atol=1e-10).t[-1]
