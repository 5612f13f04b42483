"""u, phi and any solved flow, at one time."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..model import Grid, whole
from ..parallel.communicator import Communicator
from ..parallel.decomposition import Piece


@dataclass(frozen=True)
class Frame:
    grid: Grid
    time: float
    pieces: dict[str, Piece]  # this rank's, on the host; u has its component first
    vector: bool
    notes: dict[str, str]  # the backend, the scheme and gpugfm's version
    comm: Communicator

    def is_vector(self, name: str) -> bool:
        return self.vector if name == "u" else self.pieces[name][1].ndim > self.grid.dimension


def component_of(u: Any, component: int) -> Any:
    if whole("component", component, 0) >= len(u):
        raise InputError(f"component: u has {len(u)}, numbered from 0, so there is no {component}.")
    return u[int(component)]
