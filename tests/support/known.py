"""Problems with known answers, for the tests and for bench/accuracy.py."""

import math

import numpy as np
import trimesh
from scipy import ndimage, sparse

import gpugfm as gfm

HOT_AND_COLD = {"all": gfm.Neumann(), "x_low": gfm.Dirichlet(0), "x_high": gfm.Dirichlet(1)}
CYLINDERS = {0.1: 1.178222, 0.3: 1.652036, 0.5: 2.415467, 0.7: 4.061707}


def unit_box(cells, dimension=2):
    return gfm.Grid((0,) * dimension, (1,) * dimension, cells)


def maxwell(cells, dimension=2, resistance=0.0, inner=10.0, radius=0.45):
    """The errors of u on the nodes and between them."""
    effective = inner / (1 + resistance * inner / radius)
    dipole = (1 - effective) / (effective + dimension - 1)
    r = f"hypot({', '.join('xyz'[:dimension])})"
    grid, walls = (
        gfm.Grid((-1,) * dimension, (1,) * dimension, cells),
        gfm.Dirichlet(f"x * (1 + {dipole} * ({radius} / {r})^{dimension})"),
    )
    result = gfm.solve_steady(
        gfm.Problem(
            grid, f"{r} - {radius}", gfm.Phase(mu=inner), gfm.Phase(), None, gfm.Jump(resistance=resistance), walls
        )
    )

    def exact(*x):
        r = np.sqrt(sum(axis**2 for axis in x))
        return x[0] * np.where(
            r <= radius, (1 + dipole) * effective / inner, 1 + dipole * (radius / np.maximum(r, radius)) ** dimension
        )

    points = np.random.default_rng(0).uniform(-0.6, 0.6, (2000, dimension))
    return np.abs(result.u - exact(*grid.coordinates())).max(), np.abs(result.at(points) - exact(*points.T)).max()


def cylinders(cells, fraction):
    shape = f"hypot(x - 0.5, y - 0.5) - sqrt({fraction} / pi)"
    return gfm.solve_steady(gfm.Problem(unit_box(cells), shape, gfm.Phase(mu=10), gfm.Phase(), walls=HOT_AND_COLD))


def sphere_mean(cells, times):
    """An eighth of the sphere, in a box that the solute does not reach the end of."""
    phases, side = (gfm.Phase(initial=1), gfm.Phase(mu=0.5)), 3.1 if max(times) > 0.1 else 2.1
    problem = gfm.Problem(
        gfm.Grid((0, 0, 0), (side,) * 3, cells),
        "hypot(x, y, z) - 1",
        *phases,
        None,
        gfm.Jump(partition=2),
        gfm.Neumann(),
    )
    simulation = gfm.Simulation(problem, conserve=True)
    return [(result := simulation.run(time)).amount("inside") / result.volume("inside") for time in times]


def equilibrium_error(cells, conserve=False):
    phases = gfm.Phase(initial=1), gfm.Phase(mu=0.5)
    problem = gfm.Problem(
        unit_box(cells), "hypot(x - 0.5, y - 0.45) - 0.3", *phases, None, gfm.Jump(partition=3), gfm.Neumann()
    )
    result, area = gfm.solve(problem, 5, conserve=conserve), math.pi * 0.09
    return np.abs(result.u / (np.where(result.phi < 0, 3, 1) * area / (3 * area + 1 - area)) - 1).max()


def ball(subdivisions=2):
    return trimesh.creation.icosphere(subdivisions, 0.3).apply_translation((0.5, 0.5, 0.5))


def conductivity(level_set, cells=32, dimension=3):
    problem = gfm.Problem(unit_box(cells, dimension), level_set, gfm.Phase(mu=10), gfm.Phase(), walls=HOT_AND_COLD)
    result = gfm.solve_steady(problem)
    return np.array([result.wall_flux("x_high"), result.volume("inside"), result.interface_area()])


def sphere_errors(folder):
    """Of the conductivity, volume and area, from a fine STL file and from 64^3 voxels."""
    ball(5).export(folder / "fine.stl")
    voxels = np.linalg.norm((np.indices((64,) * 3) + 0.5) / 64 - 0.5, axis=0) < 0.3
    formula = conductivity("hypot(x - 0.5, y - 0.5, z - 0.5) - 0.3")
    return [conductivity(shape) / formula - 1 for shape in (gfm.Mesh(folder / "fine.stl"), gfm.Image(voxels, 0.5))]


def inclusions(cells, dimension, count, contrast):
    """A steady problem with one ball, or with 64 on a jittered lattice."""
    across = round(count ** (1 / dimension))
    centres = np.indices((across,) * dimension).reshape(dimension, -1).T + np.random.default_rng(0).uniform(
        0.4, 0.6, (count, dimension)
    )
    grid = gfm.Grid((0,) * dimension, (1,) * dimension, cells)
    return gfm.Problem(
        grid, gfm.Spheres(centres / across, 0.3 / across), gfm.Phase(mu=contrast), gfm.Phase(), walls=gfm.Dirichlet("x")
    )


def pores(shape, blur, fraction, seed=0):
    """A random image, with this fraction inside."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur)
    return noise > np.quantile(noise, 1 - fraction)


def rayleigh(fraction, mu):
    """A square array of cylinders in a matrix of 1, by Perrins, McKenzie and McPhedran's formula."""
    f, t = fraction, (1 + mu) / (1 - mu)
    return 1 - 2 * f / (t + f - 0.305827 * f**4 * t / (t * t - 1.402958 * f**8) - 0.013362 * f**8 / t)


def voxel_system(mu, axis=0):
    """Cell-centred finite volumes with harmonic means, between walls at 0 and 1: the matrix and the right side."""
    number, matrix = np.arange(mu.size).reshape(mu.shape), sparse.csr_matrix((mu.size, mu.size))
    for a in range(mu.ndim):
        i, j = (np.delete(number, end, a).ravel() for end in (-1, 0))
        c = 2 * mu.flat[i] * mu.flat[j] / (mu.flat[i] + mu.flat[j] + 1e-300)
        matrix += sparse.csr_matrix((np.r_[c, c, -c, -c], (np.r_[i, j, i, j], np.r_[i, j, j, i])), matrix.shape)
    low, high = (2 * mu.ravel() * np.isin(number.ravel(), number.take(end, axis)) for end in (0, -1))
    return (matrix + sparse.diags(low + high)).tocsr(), high


def voxel_conductivity(mu, axis=0):
    matrix, rhs = voxel_system(mu, axis)
    u = sparse.linalg.spsolve((matrix + 1e-13 * (mu.min() == 0) * sparse.identity(mu.size)).tocsc(), rhs)
    return rhs @ (1 - u) * mu.shape[axis] ** 2 / mu.size


def simple(**changes):
    given = {
        "grid": gfm.Grid((0, 0), (1, 1), 12),
        "level_set": "hypot(x - 0.5, y - 0.5) - 0.3",
        "inside": gfm.Phase(mu=5, source=1),
    }
    return gfm.Problem(**given | {"outside": gfm.Phase()} | changes)
