"""Design for units with a normal band: every feasible point of the block is safe.

`plant_reading` reads the plant, and `nesting` finds it again inside a multi-period model.

The rates are proved without Pyomo:
- `rates` bounds one barrier's rates, and `inflows` the flow through a face of the envelope.
- `signals` encloses a flow that depends on the design between two planes.
- `tables` holds such bounds at several designs, and `proved_rates` every table of a block.
- `unit_rates` proves one unit's tables, and `rate_prover` those of a network.

`formulation` writes them as Pyomo components:
- `rate_constraints` ties the rates to the design, and `index_constraints` is R1 and R2.
- `required_times` lets a fault_time or a recovery_time follow a parameter.
- `band_constraints` keeps the operating point in its band. `scaling` gives typical magnitudes.

`optimum` searches:
- `design_model` solves the model, and saves and restores its values.
- `trust_region` proves tighter rates around a solution, and `refinement` moves that region.
- `trials` analyses further designs directly. `shortfalls` explains why no design exists.
- `narrowed_bands` and `lost_bands` report where a designed band is narrower than the stated one.
"""
