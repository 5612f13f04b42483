"""Incompressible flow of two fluids, with the pressure on the nodes and the velocity on the edges between them."""

from .motion import CarriedInterface
from .solved import SolvedFlow
