"""The search for a design whose requirements are followed in time. Only its proofs are trusted.

- `space` solves the model at given designs. `nominal_points` finds where each start was stated.
- `simulation` moves the trust region, under rows that are fitted to simulations.
- `back_off` asks for more room until a proof succeeds, which `bracketing` bisects.
- `fitting` proposes a region around that design, and `designing` puts the steps together.
"""
