"""The unknown u: its history in time, ghost values, bounds and measures."""

from .bdf2 import Step
from .measures import Measures, column_names
from .mixture import Mixture, solution_of
from .scalar import Scalar, initial_solution
from .solution import Solution
