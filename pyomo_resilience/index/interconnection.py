"""The index from a barrier's rates, and the systems R1 and R2 that carry it into a network."""

from __future__ import annotations

import math
from dataclasses import dataclass

# Covers the rounding of the few floating-point operations between a bound and a time.
SLACK = 1e-12


@dataclass(frozen=True)
class Index:
    """From h ≥ d, no fault of length tau or less leaves the safe set, and phi of control restores
    h ≥ d. There h still rises at eta or more. All are in the model's units."""

    d: float
    tau: float
    phi: float
    eta: float


@dataclass(frozen=True)
class Rates:
    """ḣ ≥ -a in a fault. Under the law ḣ ≥ b where h ≤ d, and ḣ ≥ b - z(h - d) above: η = b."""

    d: float
    a: float
    b: float
    z: float = math.inf

    def coupled(self, delta: float, d: float | None = None) -> Rates:
        """The rates at a margin d′ in the network: R1 up to d, and R2 above it.

        For R2, `a` must hold up to h = d′.
        """
        d = self.d if d is None else d
        narrowing = self.z * (d - self.d) if d > self.d else 0.0
        return Rates(d, self.a - delta, self.b + delta - narrowing, self.z)

    def index(self, recovers_to: float | None = None) -> Index | None:
        """None where the law is not proved to recover, or no fault is proved harmless."""
        if not self.b > 0 or not self.a < math.inf:
            return None
        tau = self.d / self.a * (1 - SLACK) if self.a > 0 else math.inf
        phi = (self.d if recovers_to is None else recovers_to) / self.b * (1 + SLACK)
        return Index(self.d, tau, phi, self.b * (1 - SLACK)) if tau > 0 else None
