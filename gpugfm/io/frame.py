"""u and phi at one time."""

from dataclasses import dataclass

from ..model import Grid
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
