"""Solute that crosses an interface with a partition."""

import pytest
from known import equilibrium_error, sphere_mean


def test_solute_leaves_a_sphere():
    assert sphere_mean(32, (0.05, 0.1)) == pytest.approx([0.796086, 0.711766], rel=5e-3)


def test_a_closed_box_reaches_its_partition_equilibrium():
    assert equilibrium_error(64) < 2e-3
    assert equilibrium_error(32, conserve=True) < 1e-4
