"""The forms of the model: its kinds of trend, season and start, and the constants that each has."""

from dataclasses import dataclass

from optcomb.core.arrays import Floats

CONSTANTS = ("alpha", "beta", "gamma", "phi")
NEUTRAL = (0.0, 0.0, 0.0, 1.0)
"""The values at which the one recursion does without a constant."""
DAMPING = (0.8, 0.98)
"""The range in which φ is sought. Below it a trend can hardly be told from none, and above it from an undamped one."""


@dataclass(frozen=True)
class Form:
    trend: str = "additive"
    seasonal: str = "additive"
    start: str = "first_cycle"

    @property
    def multiplicative(self) -> bool:
        return self.seasonal == "multiplicative"

    @property
    def constants(self) -> tuple[str, ...]:
        has = (True, self.trend != "none", self.seasonal != "none", self.trend == "damped")
        return tuple(name for name, present in zip(CONSTANTS, has, strict=True) if present)

    def named(self, constants: Floats) -> dict[str, float]:
        """Its own, out of all four."""
        names = self.constants
        return {name: value for name, value in zip(CONSTANTS, constants.tolist(), strict=True) if name in names}

    def describe(self) -> str:
        trend, season = ("no" if kind == "none" else kind for kind in (self.trend, self.seasonal))
        return f"{trend} trend, {season} season"
