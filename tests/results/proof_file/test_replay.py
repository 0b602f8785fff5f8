import copy
import json
import random
import subprocess
import sys

import pyomo.environ as pyo
import pytest

import pyomo_resilience as pr
from pyomo_resilience.flowsheets import (
    two_cstr,
)
from pyomo_resilience.results.proof_file import fields
from testbed.plants.proofs import PLANTS
from testbed.plants.small import integrator
from tests.places import SAVED

KEPT = SAVED / "version-1"


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_a_saved_proof_verifies_to_the_same_report(name, tmp_path):
    build, method, verdict = PLANTS[name]
    report = pr.analyze(build(), method=method)
    report.save(tmp_path / "proof.json")
    again = pr.verify(tmp_path / "proof.json", build())
    assert report.verdict.name == verdict and again.to_dict() == report.to_dict()
    again.save(tmp_path / "again.json")
    assert pr.verify(tmp_path / "again.json").to_dict() == report.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_files_of_version_1_still_verify(name):
    """They do not say that the plant will be given a synthesised law."""
    verdict = PLANTS[name][2]
    if verdict == "CERTIFIED" and any(plan["laws"] for plan in kept(name)["plans"].values()):
        verdict = "CONDITIONAL"
    assert pr.verify(KEPT / f"{name}.json").verdict.name == verdict


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_files_of_version_1_still_belong_to_their_models(name):
    assert pr.verify(KEPT / f"{name}.json", PLANTS[name][0]()).verdict.name == PLANTS[name][2]


@pytest.mark.slow
def test_verifying_imports_no_solver():
    code = (
        "import sys, pyomo_resilience as pr\n"
        f"assert pr.verify({str(KEPT / 'sos.json')!r}).verdict is pr.Verdict.CERTIFIED\n"
        "print(sorted({'cvxpy', 'clarabel', 'highspy', 'pounce', 'idaes'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def kept(name="limits"):
    return json.loads((KEPT / f"{name}.json").read_text())


@pytest.fixture
def check(tmp_path):
    def verify(data):
        text = data if isinstance(data, bytes) else json.dumps(data).encode()
        (tmp_path / "proof.json").write_bytes(text)
        return pr.verify(tmp_path / "proof.json")

    return verify


def paths(data, prefix=()):
    if isinstance(data, dict | list):
        for key in data if isinstance(data, dict) else range(len(data)):
            yield (*prefix, key)
            yield from paths(data[key], (*prefix, key))


def edited(data, path, change):
    data = holder = copy.deepcopy(data)
    for key in path[:-1]:
        holder = holder[key]
    if change is None:
        del holder[path[-1]]
    else:
        holder[path[-1]] = change(holder[path[-1]])
    return data


def at(data, path):
    return at(data[path[0]], path[1:]) if path else data


@pytest.mark.slow
def test_every_inflated_claim_is_rejected(check):
    data = kept()
    numbers = [p for p in paths(data) if p[0] == "claims" and type(at(data, p)) is float]
    assert len(numbers) > 50
    for path in numbers:
        step = -1e-7 if path[-1] in ("phi", "recovery_time") else 1e-7
        with pytest.raises(pr.CertificateError, match="its evidence gives"):
            check(edited(data, path, lambda x, step=step: x + step * (abs(x) or 1)))


@pytest.mark.parametrize("name", ["assumed", "missed", "pole"])
def test_a_better_verdict_is_rejected(name, check):
    text = json.dumps(kept(name)).replace("CONDITIONAL", "CERTIFIED").replace("NOT_CERT", "CERT")
    with pytest.raises(pr.CertificateError, match="verdict"):
        check(text.encode())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["limits", "sos", "implicit", "round", "lag"])
def test_every_removed_obligation_is_rejected(name, check, tmp_path):
    """In today's version. The checker tries to prove for itself what an older file lacks."""
    check(kept(name)).save(tmp_path / "today.json")
    data = json.loads((tmp_path / "today.json").read_text())
    labels = [p for p in paths(data) if (p[0], len(p)) in (("evidence", 3), ("range_evidence", 2))]
    assert len(labels) >= 3
    for path in labels:
        with pytest.raises(pr.CertificateError, match="no evidence for"):
            check(edited(data, path, None))


@pytest.mark.parametrize(
    ("path", "change"),
    [
        (("units", "r2", "barriers", "T:upper"), None),
        (("units", "r1"), None),
        (("units", "r1", "envelope", 0), None),
        (("units", "r1", "envelope", 0, "range", 1), lambda _: "3"),
        (("units", "r1", "inputs", "Q", "range", 1), lambda _: "9000000"),
        (("units", "r1", "barriers", "T:upper", "limit"), lambda _: "390"),
        (("units", "r1", "barriers", "T:upper", "margin"), lambda _: "10"),
        (("units", "r1", "fault_time"), lambda _: 1.0),
        (("units", "r2", "barriers", "T:upper", "h"), lambda _: [["400"], ["-1", ["r1.T", 1]]]),
        (("plans", "r1", "levels", "T:upper", "start"), lambda _: "60"),
        (("plans", "r1", "levels", "T:upper", "fault_edges"), lambda edges: edges[::-1]),
        (("disturbances",), lambda _: {"r1.c": ["0", "1"]}),
        (("couplings", 0), None),
    ],
)
def test_claims_do_not_survive_another_plant(path, change, check):
    with pytest.raises(pr.CertificateError):
        check(edited(kept(), path, change))


def test_a_proof_belongs_to_one_model():
    def changed(edit):
        m = two_cstr.annotated()
        edit(m)
        return m

    for edit, what in [
        (lambda m: m.r2.V.fix(3.0001), "r2 has other dynamics"),
        (lambda m: pr.annotate(m.r1, **two_cstr.PAPER["r1"]), "r1 has other limits"),
        (lambda m: pr.annotate(m.r1, **two_cstr.ANNOTATIONS["r2"]), "r1 has other inputs"),
        (lambda m: pr.annotate(m.r1, **two_cstr.ANNOTATIONS["r1"], fault_time=1), "required"),
    ]:
        with pytest.raises(pr.CertificateError, match=what):
            pr.verify(KEPT / "limits.json", changed(edit))
    discretise = pyo.TransformationFactory("dae.collocation").apply_to
    assert pr.verify(KEPT / "limits.json", changed(discretise)).verdict is pr.Verdict.CERTIFIED


def test_a_model_solved_outside_the_band_weakens_its_proof():
    m = integrator(normal=None, fault_time=1.5)
    m.unit.x[:], m.unit.dx[:] = 9.5, 0.0
    assert pr.verify(KEPT / "searched.json", m).verdict is pr.Verdict.CONDITIONAL


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_other_encodings_and_line_ends(encoding, check):
    text = (KEPT / "limits.json").read_text().replace("\n", "\r\n")
    assert check(text.encode(encoding)).verdict is pr.Verdict.CERTIFIED


@pytest.mark.slow
@pytest.mark.parametrize("name", ["signals", "lag", "round", "sos"])
def test_the_order_of_keys_does_not_matter(name, check):
    backwards = json.loads(json.dumps(kept(name)), object_pairs_hook=lambda p: dict(p[::-1]))
    assert check(backwards).verdict is check(kept(name)).verdict is not pr.Verdict.NOT_CERTIFIED


def with_rate(rate, calls=()):
    data = kept("searched") | {"calls": list(calls)}
    data["units"]["unit"]["rates"]["unit.x"] = data["units"]["unit"]["alone"]["unit.x"] = rate
    return data


def nested(op, depth, power=1):
    calls = [[op, [["1", [n - 1 if n else "unit.x", power]], ["1"]]] for n in range(depth)]
    return with_rate([["1", [depth - 1, power]]], calls)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: b"", "valid JSON"),
        (lambda: b"\xff\xfe\xfd", "valid JSON"),
        (lambda: b"[1, 2]", "not a proof"),
        (lambda: b"[" * 1_000_000, "nested too deeply"),
        (lambda: b'{"a": 1, "a": 2}', "same key twice"),
        (lambda: b'{"a": NaN}', "NaN"),
        (lambda: b"9" * 1_000_000, "valid JSON"),
        (lambda: kept() | {"version": 2}, "only assessments"),
        (lambda: kept() | {"version": 5}, "newer format.*Upgrade"),
        (lambda: kept() | {"version": True}, "whole number"),
        (lambda: with_rate([["1", ["unit.x", 10**9]]]), "degree above"),
        (lambda: with_rate([["9" * 30_000]]), "digits"),
        (lambda: with_rate([["1e999999999"]]), "expected a fraction"),
        (lambda: with_rate([["1/0"]]), "expected a fraction"),
        (lambda: with_rate([["1", ["__import__('os')", 1]]]), "exactly one role"),
        (lambda: with_rate([["1", [0, 1]]], [["eval", []]]), "known function"),
        (lambda: with_rate([["1", [0, 1]]], [["exp", [["1", [0, 1]]]]]), "no earlier entry"),
        (lambda: nested("exp", 5000), "nested more than"),
        (lambda: nested("group", 30, 16), "degree above"),
    ],
)
def test_a_malformed_file_is_rejected(data, message, check):
    with pytest.raises(pr.CertificateError, match=message):
        check(data())


def test_a_huge_or_missing_file_is_rejected(tmp_path):
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(fields.MAX_BYTES + 1)
    for name, message in (
        ("huge.json", "1,024 MiB"),
        ("none.json", "cannot be read"),
        ("", "not a file"),
    ):
        with pytest.raises(pr.CertificateError, match=message):
            pr.verify(tmp_path / name)


def test_every_truncation_is_rejected(check):
    whole = (KEPT / "limits.json").read_bytes().rstrip()
    for length in range(0, len(whole), 97):
        with pytest.raises(pr.CertificateError):
            check(whole[:length])


JUNK = [
    None,
    True,
    -1,
    0,
    3,
    10**400,
    1e308,
    -1e308,
    0.5,
    "",
    "0",
    "-7/2",
    "1" + "0" * 400,
    "inf",
    "nan",
    [],
    [[]],
    {},
]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lag", "implicit", "assumed", "sos"])
def test_a_mistyped_value_is_rejected_or_changes_no_claim(name, check):
    data, rng = kept(name), random.Random(name)
    honest = check(data)
    by_shape = {tuple(k if isinstance(k, str) else 0 for k in path): path for path in paths(data)}
    for path in rng.sample(sorted(by_shape.values(), key=str), min(len(by_shape), 120)):
        junk = rng.choice(JUNK)
        try:
            report = check(edited(data, path, lambda _, junk=junk: junk))
        except pr.CertificateError:
            continue
        str(report)
        for unit, before in zip(report.values(), honest.values(), strict=True):
            assert unit.verdict is before.verdict
            assert unit.safety_time == pytest.approx(before.safety_time, rel=1.1e-3)
