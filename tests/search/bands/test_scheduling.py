import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

import pyomo_resilience as pr
from pyomo_resilience.cli import main
from pyomo_resilience.flowsheets import recycle_plant, runaway_cstr, two_cstr
from pyomo_resilience.search.bands import whole_network
from testbed.plants.loops import drum
from testbed.plants.scenarios import tank
from testbed.plants.small import train
from tests.places import ROOT

pytestmark = pytest.mark.slow


def chain():
    return train([1, 2, 3, 2.5, 1.5], [5, 4, 3, 2, 1])


@pytest.fixture
def proved(monkeypatch):
    """The names of the units that were really proved."""
    names, prove = [], whole_network.prove

    def counting(case, method):
        names.append(case.unit.name)
        return prove(case, method)

    monkeypatch.setattr(whole_network, "prove", counting)
    return names


def roles(**changes):
    return two_cstr.roles(2.8e6) | two_cstr.LIMITS | changes


def rewire(m):
    m.s4.deactivate()
    m.s3.deactivate()
    m.a = type(m.s3)(source=m.r2.outlet, destination=m.r4.inlet)
    m.b = type(m.s3)(source=m.r4.outlet, destination=m.r3.inlet)


@pytest.mark.parametrize(
    ("edit", "affected"),
    [
        (lambda m: None, []),
        (lambda m: m.r2.V.fix(3.0000001), ["r2"]),
        (rewire, ["r3", "r4"]),
        (lambda m: m.r3.feed.set_value(2.5), ["r3", "r4"]),
        (lambda m: pr.annotate(m.r1, **roles(limits={"T": (300, 399)})), ["r1", "r2"]),
        (lambda m: pr.annotate(m.r1, **roles(envelope={"c": (0, 5)})), ["r1", "r2"]),
        (lambda m: pr.annotate(m.r1, **roles(fault_time=1.0)), ["r1"]),
        (lambda m: pr.annotate(m.r1, **roles(controller={"Q": lambda b, t: 0})), ["r1"]),
        (lambda m: pr.annotate(m.r1, **roles(faults=[])), ["r1"]),
    ],
)
def test_only_what_changed_is_proved_again_and_nothing_is_stale(edit, affected, proved):
    m = chain()
    pr.analyze(m)
    proved.clear()
    edit(m)
    reused = pr.analyze(m).to_dict()
    assert proved == affected
    pr.clear_cache()
    assert reused == pr.analyze(m).to_dict()


def serial(build):
    report = pr.analyze(build()).to_dict()
    pr.clear_cache()
    return report


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(**options, dashboard_address=None) as cluster, Client(cluster) as client:
        yield client


def test_threads_and_fresh_processes_give_the_serial_report():
    spawn = multiprocessing.get_context("spawn")  # these have other hash seeds too
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1, spawn) as processes:
        for executor in (threads, processes):
            for build in (chain, runaway_cstr.jacketed, recycle_plant.annotated):
                assert serial(build) == pr.analyze(build(), executor=executor).to_dict()
                pr.clear_cache()


def test_a_dask_cluster_gives_the_serial_report(client, capsys):
    assert serial(chain) == pr.analyze(chain(), executor=client.get_executor()).to_dict()
    target = "pyomo_resilience.flowsheets.two_cstr"
    assert main(["analyze", target, "--scheduler", client.scheduler.address]) == 0
    assert "CERTIFIED" in capsys.readouterr().out


def test_a_sweep_on_dask_gives_the_serial_assessment(client):
    m = drum()
    scenarios = pr.sweep(m, required=100)
    there = pr.assess(m, scenarios, horizon=1000, executor=client.get_executor())
    assert len(there) == 9  # three each: of the valve, the level, and its unlisted integral
    pr.clear_cache()
    assert there.to_dict() == pr.assess(m, scenarios, horizon=1000).to_dict()


def test_dask_answers_a_scenario_s_further_questions_and_keeps_their_proofs(client, tmp_path):
    """With the drain shut the level rises by 0.1 a minute, and its limit is 9."""
    m, there = tank(), {"horizon": 60, "executor": client.get_executor(), "cache": tmp_path}
    trip = pr.Trip("tank.level", above=7, delay=5, actions={"tank.feed": 0}, tag="LSH")
    shut = pr.Scenario("shut", causes={"tank.drain": 0}, trips=[trip])
    review = pr.assess(m, [shut], **there).to_dict(review=True)["scenarios"]["shut"]
    assert review["layers"] == [["LSH"]] and 7.5 <= review["peak"]["proved"] < 7.6
    assert pr.layers(m, shut, **there) == [{"LSH"}]
    assert 19 < pr.max_delay(m, shut, trip, **there) <= 20
    kept = len(list(tmp_path.iterdir()))
    assert 8.4 < pr.set_point(m, shut, trip, **there) <= 8.5
    assert len(list(tmp_path.iterdir())) > kept


def test_dask_retries_the_work_of_a_worker_that_dies(client, monkeypatch, tmp_path):
    expected, prove, marker = serial(chain), whole_network.prove, str(tmp_path / "died")

    def dying_once(task):
        case, method = task
        if case.unit.name == "r2" and not os.path.exists(marker):
            os.mkdir(marker)
            os.kill(os.getpid(), signal.SIGKILL)
        return prove(case, method)

    monkeypatch.setattr(whole_network, "_prove_unit", dying_once)
    assert pr.analyze(chain(), executor=client.get_executor()).to_dict() == expected
    assert os.path.exists(marker)


def test_a_dead_process_gives_an_error_and_no_report():
    with ProcessPoolExecutor(1, initializer=os._exit, initargs=(1,)) as pool:  # noqa: SIM117
        with pytest.raises(pr.WorkerError, match="Nothing was certified"):
            pr.analyze(chain(), executor=pool)


def test_ctrl_c_gives_no_report(tmp_path):
    (tmp_path / "long.py").write_text(
        "import os, signal\n"
        "from testbed.plants.small import train\n"
        "from pyomo_resilience.search import scheduling\n"
        "wait = scheduling.as_completed\n"
        "def interrupted(futures):\n"
        "    yield next(wait(futures))\n"  # Ctrl-C comes once one unit is proved, and not all
        # A job in the background inherits a SIGINT that is ignored.
        "    signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "    os.killpg(0, signal.SIGINT)\n"
        "    yield from wait(futures)\n"
        "def build():\n"
        "    scheduling.as_completed = interrupted\n"
        "    return train([2.0 + n / 40 for n in range(8)], [0.01] * 8)\n"
    )
    command = [
        sys.executable,
        "-m",
        "pyomo_resilience",
        "analyze",
        "long.py",
        "--jobs",
        "2",
        "--save",
        "p.json",
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        start_new_session=True,
    )
    assert (done.returncode, done.stdout) == (130, "") and "Nothing was certified" in done.stderr
    assert not (tmp_path / "p.json").exists()
