"""From a Network to each unit's proved index, times and verdict.

`planning` searches for laws, margins and bands, and may be wrong. `certify` derives every claim
from a plan and from checked bounds, and is run again when a saved proof is verified.
"""
