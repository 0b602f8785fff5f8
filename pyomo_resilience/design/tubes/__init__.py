"""The block's rows for requirements that are followed in time: scenarios, and units with a start.

A *room* is the slack of one requirement in simulation, as a fraction. It is negative if missed.

- `reading` reads the model. `formulation` writes the block.
- `moving_starts` shifts each start with the operating point, which `rules` ties to the controllers.
  `settling` finds where the plant leaves a start that stays.
- `requirements` measures a design's rooms, by `simulated_scenarios` and `simulated_cycles`, and
  proves it. `excursions` finds where the model's own solution leaves normal operation.
- `region` is a polytope of designs and operating points, and its rows.
- `cover` proves that the whole polytope is safe, cell by cell. `cells` poses the proof of one,
  on the equations that `symbolic` reads, and with the `scenario_numbers` that cover it.
"""
