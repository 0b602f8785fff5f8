"""Decides what the bounds and inequalities of a model mean for a proof.

A proof follows the equations past any bound, whereas a real valve or cooler saturates there. So
each bound must be proved never to be reached, or be reported as an assumption.

- `restrictions` goes through all of them, and handles those that may hold an input back.
- `user_bounds` handles the rest, as the `capacities` that a band or a tube must prove.
- `forward_flows` adds the computed flows that must not reverse, and the gains of their recycles.
- `implications` writes a bound in the states and tries to prove it, on the `known_ranges`.
- `physical_ranges` collects the bounds from which a missing envelope can be derived.
"""
