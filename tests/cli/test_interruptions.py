"""Nothing is lost, and nothing is left running, when a command goes wrong."""

import json
import os
import signal
import subprocess
import sys
import threading
import warnings

import pytest

from pyomo_resilience import Assessment
from pyomo_resilience.cli import main
from pyomo_resilience.silence import silenced

# Each worker says that it has begun, and then keeps the pipe open for as long as it lives.
BUSY = """
import os, time
from pyomo_resilience.cli.executors import executor_for

def work(_):
    os.write(1, b"begun\\n")  # in one piece, since two of them write at once
    time.sleep(60)

if __name__ == "__main__":
    with executor_for(2, None) as executor:
        list(executor.map(work, range(4)))
"""
# Like a kernel, it lets other threads run, and answers no signal until it returns.
IN_A_KERNEL = """
import os, time
from pyomo_resilience.numerics.compiled.interrupts import uninterrupted

def build():
    uninterrupted(lambda: (os.write(1, b"begun\\n"), time.sleep(60)), ())
"""
PLANT = """
import pyomo_resilience as pr
from testbed.plants.scenarios import tank as build
scenarios, horizon = [pr.Scenario("Shut", causes={"tank.drain": 0})], 10
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_no_worker_outlives_the_command(tmp_path, name):
    (script := tmp_path / "busy.py").write_text(BUSY)
    with subprocess.Popen(
        [sys.executable, script],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        assert [command.stdout.readline() for _ in range(2)] == [b"begun\n"] * 2
        command.send_signal(getattr(signal, name))
        assert command.communicate(timeout=30)[0] == b""  # which ends when all have closed it


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
def test_ctrl_c_does_not_wait_for_a_long_kernel(tmp_path):
    (script := tmp_path / "stuck.py").write_text(IN_A_KERNEL)
    with subprocess.Popen(
        [sys.executable, "-m", "pyomo_resilience", "analyze", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        assert command.stdout.readline() == b"begun\n"
        command.send_signal(signal.SIGINT)
        assert b"Interrupted" in command.communicate(timeout=30)[1]
    assert command.returncode == 130


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_plant.py").write_text(PLANT)
    return tmp_path


def test_each_output_is_written_whatever_becomes_of_the_others(folder, monkeypatch, capsys):
    def full(self, path):
        raise OSError(f"Cannot write {path}: the disk is full.")

    monkeypatch.setattr(Assessment, "save", full)
    assert main(["assess", "my_plant.py", "--save", "p.json", "--csv", "table.csv"]) == 2
    assert "Shut" in (folder / "table.csv").read_text() and "is full" in capsys.readouterr().err


@pytest.mark.parametrize("question", [["--peak", "tank.levl"], ["--changes", "missing.json"]])
def test_a_bad_question_loses_no_proof(folder, question):
    assert main(["assess", "my_plant.py", *question, "--save", "p.json"]) == 2
    assert main(["verify", "p.json"]) == 0


def test_an_interrupted_review_leaves_the_finished_proofs_saved(folder, monkeypatch):
    monkeypatch.setattr(Assessment, "to_csv", lambda *_: signal.default_int_handler(0, None))
    assert main(["assess", "my_plant.py", "--save", "p.json", "--csv", "table.csv"]) == 130
    assert main(["verify", "p.json"]) == 0


def test_a_proof_is_compared_with_before_it_is_replaced(folder, capsys):
    asked = ["assess", "my_plant.py", "--save", "p.json"]
    assert main(asked) == 0
    assert main([*asked, "--horizon", "20", "--changes", "p.json", "--json"]) == 0
    assert json.loads("{" + capsys.readouterr().out.partition("{")[2])["changes"]


def test_no_output_overwrites_the_model(folder, capsys):
    os.link("my_plant.py", "linked.csv")
    assert main(["assess", "my_plant", "--csv", "my_plant.py"]) == 2
    assert main(["assess", "my_plant.py", "--csv", "linked.csv"]) == 2
    said = capsys.readouterr()
    assert said.err.count("would be overwritten") == 2 and not said.out
    assert (folder / "my_plant.py").read_text() == PLANT


@pytest.mark.skipif(not os.path.isdir("/proc/self"), reason="it needs a folder that takes no file")
def test_a_destination_is_tried_before_the_work(folder, capsys):
    assert main(["assess", "my_plant.py", "--csv", "/proc/table.csv"]) == 2
    said = capsys.readouterr()
    assert "Cannot write" in said.err and not said.out


def test_threads_leave_the_warnings_as_they_were():
    before, has_entered, may_leave = list(warnings.filters), threading.Event(), threading.Event()

    def second():
        with silenced():
            has_entered.set()
            may_leave.wait()

    with silenced():
        (thread := threading.Thread(target=second)).start()
        has_entered.wait(0.1)
    may_leave.set()
    thread.join()
    assert warnings.filters == before
