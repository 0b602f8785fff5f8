"""Extracts ordinary differential equations from an annotated Pyomo model.

The model is a differential-algebraic system (DAE), mixed with design specifications. `reader` runs
the stages, which share one `system.System`. Its `options` say which kind of proof the model is read
for, and `settings` keeps what a scenario sets as symbols.

1. `components/` reads variables and constraints as quantities and equations with no time index.
   `time_dependence/` checks what they do between time points, `idaes/` interprets IDAES's blocks,
   and `phases/` chooses each stream's phase regime.
2. `structure/` matches equations to unknowns, takes out specifications and control laws, and
   selects what the limits depend on.
3. `reduction/` eliminates the algebraic variables by tearing, and reduces index 2.
4. `assembly` builds the result, and `couplings` splits the rates by stream.
5. `inequalities/` decides what the model's bounds mean for a proof.

A stage that is in doubt either refuses the model or records one of the `assumptions`. Last,
`reading.audit` checks the result independently.

For a block, `sources` ties a reading to the user's components, and `last_reading` keeps it.
"""
