"""Proved safety and recovery times for Pyomo and IDAES flowsheets.

`annotate` states a unit's limits, `analyze` proves its times, and `verify` checks a saved proof.
`assess` proves named failures, with their alarms and trips. `read_limits` takes both from tables.
`ResilienceBlock` and `optimize` design for them. Progress goes to the logger of this name.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .design import transformation as _transformation  # noqa: F401  (registers it with Pyomo)
from .version import __version__ as __version__

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """The rest is imported on first use, so that `--help` and `pyomo` itself need not wait."""
        if name == "__all__" or not name.startswith("_"):
            public = import_module("._public", __name__)
            globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
