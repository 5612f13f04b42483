"""Exported systems, residual histories, the assembled product, and a user's preconditioner."""

import h5py
import numpy as np
import pytest
import scenarios
import scipy.sparse.linalg as sla

import gpugfm as gfm
from gpugfm.diffusion import system
from gpugfm.linalg import assembled

KINDS = ["formulas", "arrays", "callables", "resting", "melting", "entering", "porous", "one-sided"]


def stepped(name, dimension=2, backend="cpu", **solver):
    problem, options = scenarios.scenario(name, dimension)
    simulation = gfm.Simulation(problem, backend=backend, **options | {"solver": gfm.Gmres(**{"rtol": 1e-11} | solver)})
    simulation.step()
    simulation.step()
    return simulation


def exact_lu(matrix):
    return sla.splu(matrix.tocsc()).solve


@pytest.mark.parametrize(("name", "dimension"), [*((name, 2) for name in KINDS), ("coupled", 3)])
def test_a_direct_solve_the_assembled_product_and_an_exact_lu_all_give_u(name, dimension):
    simulation = stepped(name, dimension)
    result = simulation.result()
    for k, u in enumerate(result.u.reshape(-1, result.phi.size)):
        matrix, rhs, _ = simulation.linear_system(k)
        assert np.nanmax(abs(sla.spsolve(matrix.tocsc(), rhs) - u)) < 1e-8
    by_matrix = stepped(name, dimension, assembled=True).result()
    assert np.nanmax(abs(by_matrix.u - result.u)) < 1e-8
    assert abs(np.subtract(by_matrix.iterations, result.iterations)).max() <= 1
    by_lu = stepped(name, dimension, preconditioner=exact_lu).result()
    assert np.nanmax(abs(by_lu.u - result.u)) < 1e-8 and max(by_lu.iterations) <= 2


@pytest.mark.parametrize("name", ["steady", "insulated pores", "floating"])
def test_steady_solves_take_them_too(name):
    if name == "floating":
        phases = gfm.Phase(mu=5, source="cos(pi * x)"), gfm.Phase(source="cos(pi * x)")
        problem = gfm.Problem(
            gfm.Grid((0, 0), (1, 1), 30), "hypot(x - 0.5, y - 0.5) - 0.3", *phases, walls=gfm.Neumann()
        )
    else:
        problem = scenarios.scenario(name, 2)[0]
    own = gfm.solve_steady(
        problem,
        backend="cpu",
        solver=gfm.Gmres(1e-11, lambda a: sla.LinearOperator(a.shape, exact_lu(a)), assembled=True),
    )
    np.testing.assert_allclose(own.u, gfm.solve_steady(problem, solver=gfm.Gmres(1e-11)).u, rtol=0, atol=1e-8)
    assert own.iterations[0] <= (8 if name == "floating" else 2) and own.residuals[0][-1] <= 1e-11


@pytest.mark.parametrize("name", ["formulas", "resting"])
def test_residuals_are_those_of_scipys_gmres(name):
    simulation, theirs = stepped(name, preconditioner="none", restart=12), []
    matrix, rhs, guess = simulation.linear_system()
    first, result = rhs - matrix @ guess, simulation.result()
    sla.gmres(matrix, first, rtol=1e-14, restart=12, maxiter=1, callback=theirs.append, callback_type="pr_norm")
    np.testing.assert_allclose(result.residuals[-1][:13], [1, *theirs], rtol=1e-6)
    left = np.linalg.norm(rhs - matrix @ result.u.ravel()) / np.linalg.norm(first)
    assert result.iterations[-1] > 12 and result.residuals[-1][-1] == pytest.approx(left, rel=0.05)


@pytest.mark.parametrize(
    ("inverse", "message"),
    [
        (lambda v: 1 / 0, "raised ZeroDivisionError when applied"),
        (lambda v: v[1:], "must give a real array of shape"),
        (lambda v: None, "gave None"),
        (lambda v: v * np.nan, "preconditioner: gave a value that is not finite"),
        (lambda v: 0 * v, "gave zero"),
        (3, "must return a function"),
    ],
)
def test_a_faulty_preconditioner_is_named_and_the_step_undone(inverse, message):
    faults = []
    faulty, sound = (
        stepped("formulas", preconditioner=make)
        for make in (lambda a: faults.pop() if faults else exact_lu(a), exact_lu)
    )
    faults.append(inverse)
    with pytest.raises(gfm.GpugfmError, match=message):
        faulty.step()
    assert np.array_equal(faulty.result().u, sound.result().u) and faulty.time == sound.time
    faulty.step(), sound.step()
    assert (
        np.array_equal(faulty.result().u, sound.result().u) and faulty.result().iterations == sound.result().iterations
    )


def test_a_checkpoint_keeps_the_residuals_and_says_that_it_cannot_keep_a_function(tmp_path):
    simulation, path = stepped("formulas", preconditioner=exact_lu), tmp_path / "run.h5"
    simulation.save(path)
    with pytest.warns(UserWarning, match="multigrid takes its place"):
        found = gfm.Simulation.load(path).result().residuals
    np.testing.assert_equal(found, simulation.result().residuals)
    with h5py.File(path, "a") as root:
        del root["residuals"]
    loaded = gfm.Simulation.load(path, backend="cpu", solver=gfm.Gmres(1e-11, exact_lu))
    loaded.step()
    assert np.isnan(loaded.result().residuals[0][1:]).all() and loaded.result().iterations[-1] == 1


def test_a_system_that_is_not_there_is_explained(monkeypatch):
    problem, options = scenarios.scenario("formulas", 2)
    with pytest.raises(gfm.InputError, match="until a step"):
        gfm.Simulation(problem, **options).linear_system()
    with pytest.raises(gfm.InputError, match="there is no 1"):
        stepped("formulas").linear_system(1)
    monkeypatch.setattr(system, "MOST_KEPT_NODES", 10)
    with pytest.raises(gfm.InputError, match="Give a tolerance"):
        stepped("formulas", rtol=None).linear_system()


@pytest.mark.slow
def test_on_a_device_the_matrix_stays_there_and_splits_when_its_indices_run_out(monkeypatch):
    pytest.importorskip("cupy")
    import standin

    monkeypatch.setattr(assembled, "MOST_DEVICE_ENTRIES", 1000)
    settings = {"assembled": True, "preconditioner": lambda matrix: lambda v: v, "rtol": 1e-9}
    with standin.device() as device:
        simulation = stepped("coupled", backend="cuda", **settings)
        standin.counters.reset()
        simulation.step()
        assert isinstance(simulation.linear_system()[1], device.ndarray) and max(standin.counters.transfers) < 300
        u = simulation.result().u
    reference = stepped("coupled")
    reference.step()
    np.testing.assert_allclose(u, reference.result().u, rtol=0, atol=1e-8)
