"""Finds the model that a command line names as FILE_OR_MODULE[:FUNCTION].

- `targets` picks the model and the scenarios from a file's names.
- `running` runs the user's code, and `notebooks` runs a notebook's cells.
- `main_guard` finds what a file defines only when it is run as a script.
"""

from .targets import DEFAULT_NAMES, DESIGN_NAMES, load_model, load_study

__all__ = ["DEFAULT_NAMES", "DESIGN_NAMES", "load_model", "load_study"]
