"""Random tanks, designed for a loss of cooling and then simulated. No design may pass its limit.

Each is solved directly in several directions, after attaching the block and after `optimize`. SciPy
then finds its operating point, moves the start there, and follows the failure on its own equations.

The rows must be safe whatever the search proposes. Fitted rows are nearly always safe unproved, so
half of the plants are given careless ones, which only the proof of the cells can turn down.
"""

import math
import warnings
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice, product
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pyomo_resilience as pr
from pyomo_resilience.design.search.fitting import Fitting
from pyomo_resilience.design.tubes import cover
from pyomo_resilience.design.tubes.cells import Cells
from testbed.campaigns.tubes import _draw, _pick
from testbed.plants.sizing import at_rest, plant

LIMIT, HEAT, FLOWS, GAIN = 60, 60, (0.9, 1.1), 0.05
CARELESS_ROWS = {
    "none": lambda rows: [],
    "loose": lambda rows: [row._replace(level=row.level + 0.1) for row in rows],
    "mirrored": lambda rows: [row._replace(slopes=-row.slopes) for row in rows],
}


@dataclass(frozen=True)
class Tank:
    """(V + wall) dT/dt = F (feed - T) + q exp(growth (T - 40)) - UA w (T - 20); q lags Q."""

    designed: tuple[str, ...] = ("V", "UA")
    price: float = 3  # of UA, as a volume
    water: str = "fixed"  # or set by a "rule" or an "equation", or "chosen" by the optimiser
    growth: float = 0
    lag: float = 0
    half_width: float = 1  # of the start
    swing: float = 0  # of the feed's temperature, a disturbance
    left: float = 0  # the water that still flows in the failure
    coasting: float = 0  # how long it takes to fall to that
    onset: tuple[float, float] | None = None
    safeguard: str | None = None  # "trip", "vote" or "relief": each stops the heat
    threshold: float = 55
    delay: float = 5
    error: float = 0  # of the thermometer
    required: float = 20
    follows_flow: bool = False  # F is a parameter
    rows: str | None = None  # one of CARELESS_ROWS


@dataclass
class Outcome:
    designs: dict[str, int] = field(default_factory=dict)  # how many were simulated, by route
    failures: list[str] = field(default_factory=list)
    nearest: float = math.inf  # the least distance to the limit
    is_assumed: bool = False
    is_held: bool = False  # the block that was attached allows one design only


def draw(seed):
    rng = np.random.default_rng(seed)
    safeguard = _pick(rng, None, None, "trip", "trip", "vote", "relief")
    onset = _pick(rng, None, None, (0, _draw(rng, 1, 10)))
    rows = _pick(rng, *CARELESS_ROWS) if seed % 2 else None
    return Tank(
        designed=_pick(rng, ("V",), ("V", "UA"), ("V", "UA"), ("V", "UA", "wall")),
        price=_draw(rng, 1, 12),
        water=_pick(rng, "fixed", "rule", "equation", "chosen"),
        growth=_pick(rng, 0, _draw(rng, 0.001, 0.008)),
        lag=_draw(rng, 2, 8) if safeguard == "relief" else _pick(rng, 0, _draw(rng, 1, 5)),
        half_width=_draw(rng, 0.1, 2),
        swing=_pick(rng, 0, 0, _draw(rng, 1, 5)),
        left=_pick(rng, 0, _draw(rng, 0, 0.05)),
        coasting=_pick(rng, 0, 0, 0, _draw(rng, 1, 6)),
        onset=onset,
        safeguard=safeguard,
        threshold=_draw(rng, 53, 57),
        delay=0 if safeguard == "relief" else _draw(rng, 2, 8),
        error=_pick(rng, 0, _draw(rng, 0.2, 1)) if safeguard == "trip" else 0,
        required=_draw(rng, 60, 120) if safeguard else _draw(rng, 10, 40),
        follows_flow=rows is None and rng.random() < 0.25,
        rows=rows,
    )


def model_of(tank):
    m = plant(T=(nominal := _rest(tank, 2, 1, 1, 20)), w=1, Q=HEAT, q=HEAT, feed=20)
    m.V, m.UA = pyo.Var(bounds=(2, 300), initialize=30), pyo.Var(bounds=(1.2, 6), initialize=2)
    m.wall = pyo.Var(bounds=(1, 50), initialize=1)
    m.F = pyo.Param(initialize=1, mutable=True)

    def warming(t):
        heat = (m.q if tank.lag else m.Q)[t] * pyo.exp(tank.growth * (m.T[t] - 40))
        gain = m.F * (m.feed[t] - m.T[t]) + heat - m.UA * m.w[t] * (m.T[t] - 20)
        return gain / (m.V + m.wall)

    def law(m, t):
        return 1 + GAIN * (m.T[t] - 40)

    lagging = {"q": lambda t: (m.Q[t] - m.q[t]) / tank.lag} if tank.lag else {}
    at_rest(m, T=warming, **lagging)
    m.Q.fix(), m.feed.fix()
    for name in ("T", *lagging) if tank.water != "chosen" else ():
        m.component(f"d{name}")[:].unfix()  # the block itself then holds the plant at rest
    for name in ("V", "UA", "wall", "w"):
        if name not in tank.designed and (name != "w" or tank.water == "fixed"):
            m.component(name).fix()
    if tank.water == "equation":
        m.control = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] == law(m, t))
    for name, offset in (("T1", 0), ("T2", -0.5), ("T3", -1.5)) if tank.safeguard == "vote" else ():
        m.add_component(name, pyo.Expression(m.t, initialize={t: m.T[t] + offset for t in m.t}))
    m.cost = pyo.Objective(expr=m.V + m.wall**2 / 30 + tank.price * (m.UA + m.w[0]))
    pr.annotate(
        m,
        limits={"T": (None, LIMIT)},
        inputs={"w": (0, 2)},
        start={"T": (nominal - tank.half_width, nominal + tank.half_width)},
        controller={"w": law} if tank.water == "rule" else {},
        disturbances={"feed": (20 - tank.swing, 20 + tank.swing)} if tank.swing else {},
    )
    return m


def scenario_of(tank):
    acts = {"above": tank.threshold, "actions": {"Q": 0}}
    safeguards = {
        None: lambda: {},
        "trip": lambda: {"trips": [pr.Trip("T", delay=tank.delay, **acts)]},
        "vote": lambda: {"trips": [pr.Trip(["T1", "T2", "T3"], vote=2, delay=tank.delay, **acts)]},
        "relief": lambda: {"reliefs": [pr.Relief("T", **acts)]},
    }
    return pr.Scenario(
        "No water",
        causes={"w": pr.Ramp(tank.left, tank.coasting) if tank.coasting else tank.left},
        sensors={"T": (-tank.error, tank.error)} if tank.error else {},
        onset=tank.onset,
        required=tank.required,
        **safeguards[tank.safeguard](),
    )


def _water(tank, chosen, T):
    return np.clip(1 + GAIN * (T - 40), 0, 2) if tank.water in ("rule", "equation") else chosen


def _gain(tank, UA, F, w, feed, T, q):
    return F * (feed - T) + q * math.exp(tank.growth * (T - 40)) - UA * w * (T - 20)


def _rest(tank, UA, F, chosen, feed):
    return brentq(lambda T: _gain(tank, UA, F, _water(tank, chosen, T), feed, T, HEAT), 0, 90)


def peak(tank, capacity, UA, F, chosen):
    """With the hottest feed, the slowest safeguard, and each end of the start and of the onset."""
    feed, rest = 20 + tank.swing, _rest(tank, UA, F, chosen, 20)
    starts = [rest - tank.half_width, rest + tank.half_width]
    starts += [] if tank.onset else [_rest(tank, UA, F, chosen, feed)]
    level = tank.threshold + tank.error + 0.5 * (tank.safeguard == "vote")

    def run(first, last, state, water, duty, event=None):
        def rates(t, x):
            q = x[1] if tank.lag else duty
            warming = _gain(tank, UA, F, water(t, x[0]), feed, x[0], q) / capacity
            return [warming, (duty - q) / (tank.lag or 1)]

        step = tank.required / 200
        return solve_ivp(rates, (first, last), state, max_step=step, events=event, rtol=1e-8)

    def fires(t, x):
        return x[0] - level if tank.safeguard else -1

    fires.terminal, highest = True, -math.inf
    for start, onset in product(starts, tank.onset or [0]):
        state = run(0, onset, [start, HEAT], lambda t, T: _water(tank, chosen, T), HEAT).y[:, -1]

        def falling(t, T, before=_water(tank, chosen, state[0])):  # noqa: B008
            return np.interp(t, (0, tank.coasting or 1e-12), (before, tank.left))

        runs = [run(0, tank.required * (fires(0, state) < 0), state, falling, HEAT, fires)]
        for span, duty in ((tank.delay, HEAT), (math.inf, 0)):
            now, state = runs[-1].t[-1], runs[-1].y[:, -1]
            runs.append(run(now, min(now + span, tank.required), state, falling, duty))
        highest = max(highest, *(each.y[0].max() for each in runs))
    return highest


def _simulate(tank, m, route, outcome):
    numbers = m.V.value + m.wall.value, m.UA.value, m.F.value, m.w[0].value
    room = LIMIT - peak(tank, *numbers)
    outcome.designs[route] = outcome.designs.get(route, 0) + 1
    outcome.nearest = min(outcome.nearest, room)
    if room < -1e-4:
        outcome.failures.append(f"{route}: V + wall, UA, F, w = {numbers} passes by {-room:.4g}")


def _solve_directly(tank, m, route, outcome):
    """With its own cost, and then with each variable, and their sum, at its least and greatest."""
    solver, before = pyo.SolverFactory("pounce"), m.clone()
    directions = [(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (1, 1, 0), (1, 0, -1)]
    for flow, (volume, area, temperature) in product(
        FLOWS if tank.follows_flow else [1], directions
    ):
        x = before.clone()
        x.F = flow
        if volume or area:
            x.cost.expr = volume * (x.V + x.wall) + 10 * area * x.UA + 10 * temperature * x.T[0]
        with suppress(pr.ModelError, ValueError):  # a refusal, or no solution to load
            if pyo.check_optimal_termination(solver.solve(x)):
                _simulate(tank, x, route, outcome)


@contextmanager
def _careless(change):
    fitted = Fitting.rows
    with (
        mock.patch.object(Fitting, "rows", lambda *args: change(fitted(*args))),
        mock.patch.object(cover.Cover, "_is_promising", lambda *args: True),
    ):
        yield


def trial(tank, optimizes=True):
    m, outcome = model_of(tank), Outcome()
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if tank.rows:
            stack.enter_context(_careless(CARELESS_ROWS[tank.rows]))
        m.safety = pr.ResilienceBlock(
            [m.component(name) for name in tank.designed],
            scenarios=[scenario_of(tank)],
            parameters={"F": FLOWS} if tank.follows_flow else None,
        )
        outcome.is_assumed, outcome.is_held = bool(m.safety.assumptions), not m.safety.proved_box
        _solve_directly(tank, m, "after attaching", outcome)
        with suppress(pr.DesignError):
            if optimizes:
                pr.optimize(m)
                _simulate(tank, m, "optimize", outcome)
                _solve_directly(tank, m, "after optimize", outcome)
    return outcome


def start_that_stays_in_the_cells():
    return mock.patch.object(Cells, "_start", lambda cells, plant, x, ranges: plant.start[x])


def cell_left_out():
    divided = cover._divided
    return mock.patch.object(cover, "_divided", lambda *args: islice(divided(*args), 1, None))


def tilt_with_the_wrong_sign():
    tilted = Cells._tilted

    def mistake(cells, *args):
        rows = CARELESS_ROWS["mirrored"](cells.region.rows)
        return tilted(replace(cells, region=replace(cells.region, rows=rows)), *args)

    return mock.patch.object(Cells, "_tilted", mistake)


# Each with a plant that shows it.
MISTAKES = {
    start_that_stays_in_the_cells: Tank(designed=("UA",), rows="none"),
    cell_left_out: Tank(designed=("V",), rows="none"),
    tilt_with_the_wrong_sign: Tank(designed=("V", "wall"), rows="mirrored"),
}
