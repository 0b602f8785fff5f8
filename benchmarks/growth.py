"""How each public call and command grows: python -m benchmarks.growth [GROUP ...]

Each is timed at a usual size and at ten times that, in processor time, on a plant that no search
was tuned on. A ratio of ten is in proportion to the size. Commands run in this process, so their
times leave out Python's start.
"""

import contextlib
import gc
import io
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import pyomo.environ as pyo

import pyomo_resilience as pr
from pyomo_resilience.cli import main as command_line
from testbed.plants import drums

_SUSPECT, _NOTICEABLE = 15, 0.2  # a ratio, and the seconds below which noise may explain it


def _command(*words):
    pr.clear_cache()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert command_line(words) in (0, 1, 3), words


def _model_file(call):
    Path("plant.py").write_text(f"from testbed.plants import drums\nm = drums.{call}")
    return "plant.py"


def _tables(count, scenarios):
    Path("limits.csv").write_text(drums.limits_table(count))
    Path("causes.csv").write_text(drums.causes_table(scenarios, count))
    return "limits.csv", "causes.csv"


def _outputs(result, m, timed):
    """What a report and an assessment share."""
    timed("print", str, result)
    timed("to_dict", result.to_dict)
    timed("to_csv", result.to_csv)
    timed("to_html", result.to_html, plots=1)
    timed("to_excel", result.to_excel, "review.xlsx")
    timed("save", result.save, "proof.json")
    timed("verify", pr.verify, "proof.json")
    timed("verify with the model", pr.verify, "proof.json", m)


def bands(count, timed):
    """units with bands"""
    m = timed("annotate, with building", drums.with_bands, count)
    network = timed("extract", pr.extract, m)
    timed("print the network", str, network)
    report, middle = timed("analyze", pr.analyze, m), f"drum[{count // 2}]"
    _outputs(report, m, timed)
    timed("with_witnesses", report.with_witnesses)
    witness = timed("worst_fault", pr.worst_fault, report, middle)
    timed("Trajectory.plot", timed("simulate", pr.simulate, report, witness).plot)
    timed("trade_off", pr.trade_off, report, middle)
    target = _model_file(f"with_bands({count})")
    timed("command: analyze", _command, "analyze", target, "--save", "proof.json")
    timed("command: verify", _command, "verify", "proof.json", "--model", target)
    timed("command: template", _command, "template", target, f"{count}.xlsx")
    timed("read_limits, that workbook", pr.read_limits, m, f"{count}.xlsx")


def time_points(count, timed):
    """time points, of three units"""
    m = drums.with_bands(3)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=count)
    timed("analyze", pr.analyze, m)
    timed("assess", pr.assess, m, [pr.Scenario("Stuck", causes={"drum[1].valve": 0})], horizon=10)


def cycles(count, timed):
    """units with a start, after a first that has no inflow to allow for"""
    m = drums.with_starts(1 + count)
    _outputs(timed("analyze", pr.analyze, m), m, timed)


def _study(count, scenarios, timed):
    m, tables = drums.with_starts(count), _tables(count, scenarios)
    stated = timed("read_limits", pr.read_limits, m, tables[0], causes=tables[1])
    study = timed("assess", pr.assess, m, stated, horizon=drums.HORIZON)
    _outputs(study, m, timed)
    timed("changes", study.changes, pr.verify("proof.json"))
    words = _model_file(f"with_starts({count})"), "--limits", tables[0], "--causes", tables[1]
    timed("command: assess", _command, "assess", *words, "--horizon", str(drums.HORIZON))
    return m, study


def scenarios(count, timed):
    """scenarios, on two units"""
    _study(2, count, timed)


def plant(count, timed):
    """units, each with a trip, in one scenario"""
    m, study = _study(count, 1, timed)
    (result,) = study.values()
    scenario, trip, horizon = result.scenario, result.scenario.trips[0], drums.HORIZON
    timed("plot", result.plot)
    timed("peak", result.peak, "drum[1].level", lowest=True)
    timed("simulate", pr.simulate, m, result.witness)
    timed("sweep", pr.sweep, m, trips=scenario.trips)
    timed("layers", pr.layers, m, scenario, horizon=horizon)
    timed("set_point", pr.set_point, m, scenario, trip, horizon=horizon)
    timed("max_delay", pr.max_delay, m, scenario, trip, horizon=horizon)


def onsets(count, timed):
    """minutes in which a valve may stick"""
    m, trip = drums.with_starts(1), pr.Trip("drum[0].level", above=3, actions={"drum[0].inlet": 0})
    stuck = pr.Scenario("Stuck", causes={"drum[0].valve": 0}, onset=(0, count))
    timed("assess", pr.assess, m, [replace(stuck, trips=[trip])], horizon=drums.HORIZON)
    timed("max_delay", pr.max_delay, m, stuck, trip, horizon=drums.HORIZON)


def design(count, timed):
    """units designed"""
    m = timed("ResilienceBlock, with building", drums.design, count)
    timed("print", str, timed("optimize", pr.optimize, m))
    timed("command: optimize", _command, "optimize", _model_file(f"design({count})"))


USUAL = {bands: 10, time_points: 30, cycles: 1, scenarios: 3, plant: 3, onsets: 10, design: 3}


def _times(group, count):
    """The seconds of each call in a group, by its label."""
    found = {}

    def timed(label, call, *args, **options):
        started = time.process_time()
        result = call(*args, **options)
        found[label] = time.process_time() - started
        return result

    pr.clear_cache()
    gc.collect()
    gc.freeze()  # or else a pass over the libraries' objects would fall on one call or another
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        group(count, timed)
    return found


def main(names):
    if unknown := set(names) - {group.__name__ for group in USUAL}:
        sys.exit(f"no such group: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    for group, count in USUAL.items():
        if names and group.__name__ not in names:
            continue
        # The first run loads the libraries and the kernels.
        _, usual, large = (_times(group, size) for size in (min(2, count), count, 10 * count))
        print(f"\n{group.__name__}: {count} and {10 * count} {group.__doc__}", flush=True)
        for label, seconds in large.items():
            ratio = seconds / max(usual[label], 1e-3)
            mark = "  faster than its size" * (ratio > _SUSPECT and seconds > _NOTICEABLE)
            print(f"  {label:32}{usual[label]:8.3f} s{seconds:8.2f} s{ratio:7.1f}{mark}")


if __name__ == "__main__":
    main(sys.argv[1:])
