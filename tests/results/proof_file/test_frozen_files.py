"""The files of version 4 that `testbed.frozen` wrote, which every later release must verify."""

import json

import pytest

import pyomo_resilience as pr
from testbed.frozen import FILES
from tests.places import SAVED


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.glob("version-4/*.json")), ids=lambda path: path.stem)
def test_a_frozen_file_proves_its_claims_of_its_model(path):
    """`verify` itself compares every time with the file's claim.

    A design's files are checked alone, since another solver would not give the very same model.
    """
    build, prove = FILES[path.name.partition(".")[0]]
    claimed = json.loads(path.read_bytes())["claims"]["verdict"]
    assert pr.verify(path, None if prove is pr.optimize else build()).verdict.name == claimed
