"""Safety as constraints of the user's own optimisation.

- `block` is `ResilienceBlock`, `block_report` prints one, and `transformation` attaches one.
- `optimization` is `optimize`, and `result` what it returns. `trust_region` is its loop.
- `periods` joins the blocks of a multi-period model into one, for `optimize`.
- `redesign` keeps a copy of the designed model, for the result's cost curve.
- `bands/` has the rows for units with a normal band, where proved rates become constraints.
- `tubes/` has the linear rows for scenarios and starts, and `search/` finds where to prove them.
- `shared/` is what they all need, and imports none of them.
"""
