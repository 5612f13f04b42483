"""What a user states: grid, phases, laws, walls, formulas and shapes."""

from .checks import finite, flag, positive, whole
from .fields import NOTHING, Field, all_zero, components, names_time, read_u
from .flow import NavierStokes, NoSlip, Outflow, Slip, ValidatedFlow
from .formula import Formula
from .grid import AXES, Grid, box_volume, has_axis, wall_names
from .physics import Dirichlet, Jump, Melting, Neumann, Periodic, Phase, Robin, Surface
from .problem import PHASES, Problem, ValidatedProblem, allowed_names, validated, velocity_fields
