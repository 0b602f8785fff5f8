"""Reads a model for the proofs that follow it in time: scenarios (tubes) and fault cycles.

`questions.questions_of` is the way in for scenarios, and `normal_operation` for cycles.

1. `resolution` converts a scenario's names and units. `sweeps` generates scenarios.
2. `readings` reads the model, once for all that leave its equations as they are. `plants` makes
   each scenario's plant from that, and `shared_data` joins the readings that differ in their data.
3. `control_system` separates controllers from the process. `instruments` puts sensor errors into
   the controllers, once for each of the `interpretations` that the model allows, and
   `missing_controllers` reports those that may have been overlooked.
4. `initial_set` finds where the plant starts, using `initial_conditions`, `normal_bands` and
   `start_ups`.
5. `capacities` picks the bounds to check, `threshold_checks` finds trips that fire too late or
   before any failure, and `legends` records the tags and units for reports.
"""
