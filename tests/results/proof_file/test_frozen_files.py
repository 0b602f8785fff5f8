"""The files of version 4 that `testbed.frozen` wrote, which every later release must verify."""

import json

import pytest

import pyomo_resilience as pr
from testbed.frozen import FILES
from tests.places import SAVED


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.glob("version-4/*.json")), ids=lambda path: path.stem)
def test_a_frozen_file_proves_its_claims_of_its_model(path):
    """`verify` itself compares every time with the file's claim."""
    claimed = json.loads(path.read_bytes())["claims"]["verdict"]
    assert pr.verify(path, FILES[path.stem][0]()).verdict.name == claimed
