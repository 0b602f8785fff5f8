"""The benchmarks of `run.py` that bear on a plant-wide study: python -m benchmarks.run study

Each returns its figures by label, and sets its work beside other work in the same run.
"""

import json
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr
from testbed.plants import cooled_train
from testbed.plants.pi_loops import heated_tanks


def _seconds_to_read(rows, path):
    """One block has a variable for each row, with a limit, an alarm and a trip."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    b = m.column = pyo.Block()
    b.T, b.steam = pyo.Var(range(rows), m.t, initialize=350), pyo.Var(m.t, initialize=1)
    b.dT = DerivativeVar(b.T, wrt=m.t)
    b.heat = pyo.Constraint(range(rows), m.t, rule=lambda b, n, t: b.dT[n, t] == b.steam[t] - 1)
    pr.annotate(b, inputs={"steam": (0, 2)}, start={}, time_units="s")
    lines = ["Tag,Variable,Safe low,Alarm high,Trip high,Safe high,Response time,Action"]
    lines += [f"TT-{n},column.T[{n}],300,370,380,400,5,column.steam = 0" for n in range(rows)]
    path.write_text("\n".join(lines))
    started = time.process_time()
    pr.read_limits(m, path)
    return time.process_time() - started


def reading_limits():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "limits.csv"
        few, many = (min(_seconds_to_read(rows, path) for _ in range(5)) for rows in (15, 150))
    return {"15 rows, s": few, "150 rows, s": many, "150 / 15": many / few}


def _stuck_heater(count, kind):
    """It sticks at full power. A trip shuts its own tank's heater and the one before it."""

    def safeguard(at):
        if kind == "alarms":
            return pr.Alarm(f"tank{at}.T", above=350)
        shut = {f"tank{each}.power": 0 for each in (max(at - 1, 0), at)}
        return pr.Trip(f"tank{at}.T", above=350, delay=20, actions=shut)

    safeguards = {kind: list(map(safeguard, range(count)))}
    return pr.Scenario("Stuck", causes={f"tank{count // 5}.power": 1}, **safeguards)


def _guarded_tanks(count, kind):
    pr.assess(heated_tanks(9), [_stuck_heater(9, "trips")], horizon=3600)  # loads the kernels
    pr.clear_cache()
    m, scenario, started = heated_tanks(count), _stuck_heater(count, kind), time.process_time()
    (result,) = pr.assess(m, [scenario], horizon=3600).values()
    return {
        "s": time.process_time() - started,
        "peak MiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "share of the witness's time": result.time_to_limit / result.witness.exit_time,
    }


def many_trips(count=50):
    """Each in a process of its own, for the sake of its peak memory."""
    found = {}
    for kind in ("alarms", "trips"):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            figures = process.submit(_guarded_tanks, count, kind).result()
        found |= {f"{count} {kind}, {label}": value for label, value in figures.items()}
    return found | {"trips / alarms": found[f"{count} trips, s"] / found[f"{count} alarms, s"]}


def saved_evidence(count=50):
    """The file of one failure on the cooled reactors, and what each further one adds to it."""
    m = cooled_train.train(count)
    shut = [pr.Scenario(f"{at}", causes={f"r{at}.valve": 0}) for at in range(2, count, count // 5)]
    with tempfile.TemporaryDirectory() as folder:
        texts, path = [], Path(folder) / "proof.json"
        for scenarios in (shut[1:2], shut):
            pr.assess(m, scenarios, horizon=cooled_train.HORIZON).save(path)
            texts.append(path.read_bytes())
    one, several = (len(text) / 1000 for text in texts)
    # Whatever is shared is counted as evidence, though some of it may be the plant's.
    proofs = [json.loads(texts[0]).get(key) for key in ("scenarios", "operation", "shared")]
    return {
        "one failure's evidence, kB": len(json.dumps(proofs, separators=(",", ":"))) / 1000,
        "its file, with the plant, kB": one,
        "each further failure, kB": (several - one) / (len(shut) - 1),
    }


ROWS = [many_trips, saved_evidence, reading_limits]
