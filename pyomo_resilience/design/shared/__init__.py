"""What the two formulations of a design problem share.

- `reading` reads the model with its design variables as symbols. `networks` transforms the result.
- `design_factors` writes rates as affine in factors such as 1/V. `points` samples those factors.
- `operating_point` writes the constraints on the plant's own variables.
- `parameters` reads the numbers that may change. `guard` stops a solver at any other change, by a
  `notice`.
- `to_pyomo` builds Pyomo expressions without units of measure.
- `row_scaling` scales one constraint for a solver, and `rescaling` scales a whole problem.
- `solvers` runs any Pyomo solver, and `ipopt` provides one under the names that IDAES expects.
- `model_edits` solves the model, and fixes, deactivates, adds or removes its components.
- `ranking` counts a design's assumptions. `deferral` leaves a block's rows to `optimize`.
"""
