"""The implicit problem, mass u - div(mu grad u) = f, with the interface law built into its matrix."""

from .closure import Closure
from .coefficients import PhaseField, WallCondition
from .equation import Equation
from .law import EMPTY, UNBOUNDED, FluxWeights, Law, Range, opened_by
from .network import NetworkClosure
from .stencil_closure import StencilClosure
from .system import System
