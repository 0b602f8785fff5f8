"""Safety as constraints of the user's own optimisation.

`survey` proves the rates at chosen designs and knows no Pyomo. `block` turns a survey into
variables and constraints. `optimization` alternates the two, then certifies the result afresh.
"""
