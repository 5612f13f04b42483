"""What a run asks of a law, beyond what its equation does."""

from ..advection.flow import Flow
from ..diffusion import Law
from ..motion.base import Motion


class InterfaceLaw(Law):
    def motion(self, flow: Flow) -> Motion | None:
        """If the law itself moves the interface."""
        return None

    def check(self, scheme: str, steady: bool) -> None:
        """Refuses a kind of run that it cannot serve."""
