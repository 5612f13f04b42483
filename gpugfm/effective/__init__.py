"""The conductivity of a two-phase sample as a whole.

Under a unit gradient along axis a, u is x_a plus a fluctuation w, which vanishes on the two walls across a, or is
periodic. The conductivity k_ab is the mean of mu grad u_a . grad u_b, with what contact resistances dissipate. On the
diagonal that is the flux through the sample; but its terms never cancel, and its error is the square of the solve's.
"""

from .conductivity import Sample, effective_conductivity
