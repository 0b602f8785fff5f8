"""The `pyomo-resilience` command.

- `commands` parses the arguments, `actions` runs each subcommand, and `demo` is the tour.
- `loading/` finds the model in a file, a notebook or a module.
- `console` handles standard output and error. `executors` starts the workers.
"""

from .commands import main

__all__ = ["main"]
