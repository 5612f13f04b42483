"""One step in time, and the weights of variable-step BDF2."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """BDF2 reads rate (u_new - u - lag change) = du/dt, with u and its last change at the departure point."""

    end: float
    dt: float
    ratio: float  # dt over the step before; 0 where there is none, which gives BDF1

    @property
    def start(self) -> float:
        return self.end - self.dt

    @property
    def middle(self) -> float:
        return self.end - self.dt / 2

    @property
    def rate(self) -> float:
        return (1 + 2 * self.ratio) / (1 + self.ratio) / self.dt

    @property
    def lag(self) -> float:
        return self.ratio**2 / (1 + 2 * self.ratio)

    @property
    def predictor_factor(self) -> float:
        """u less its linear prediction is this times half of u_tt."""
        return self.dt**2 * (1 + 1 / self.ratio) if self.ratio else 0.0
