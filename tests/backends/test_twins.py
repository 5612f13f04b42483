"""Each kernel against its NumPy twin, launch by launch, and whole runs against each other."""

import numpy as np
import pytest
import scenarios

from gpugfm.backends import catalog, select


@pytest.fixture
def compared(monkeypatch):
    """Repeats the cpu backend's launches on the twins. Gives the names of the kernels seen."""
    cpu, twins, seen = select("cpu")[0], select("numpy")[0], {}
    bind = cpu.bind

    def bind_both(name, block, arguments):
        task, kernel = bind(name, block, arguments), catalog.kernels()[name]
        if not kernel.over_nodes and not arguments["count"]:
            return task
        key = (name, block.size, *(value for word, value in arguments.items() if word.isupper() or word == "formula"))
        values = cpu._check(kernel, arguments)[0]

        def launch():
            seen[key] = seen.get(key, 0) + 1
            if seen[key] > 4 and seen[key] % 16:
                return task()
            arrays = [(p, v) for p, v in zip(kernel.parameters, values, strict=True) if p.pointer and v is not None]
            by_address = {value.ctypes.data: value.copy() for _, value in arrays}  # arguments may share memory
            copies = {id(value): by_address[value.ctypes.data] for _, value in arrays}

            def copied(value):
                return type(value)(*map(copied, value)) if isinstance(value, tuple) else copies.get(id(value), value)

            twins.bind(name, block, {word: copied(value) for word, value in arguments.items()})()
            task()
            inputs = (
                max(
                    float(np.abs(value).max(initial=0))
                    for p, value in arrays
                    if (p.member or p.name) in ("w", "x", "out", "rhs")
                )
                if kernel.file in ("linalg/vectors.cu", "linalg/stencil.cu")
                else kernel.needs_formula  # whose terms, of size 1, may cancel
            )
            for parameter, value in arrays:
                if all(p.const for p, other in arrays if np.shares_memory(other, value)) or value.dtype.kind != "f":
                    np.testing.assert_array_equal(copies[id(value)], value, f"{name}: {parameter.name}")
                else:
                    size = max(np.abs(value[np.isfinite(value)]).max(initial=0), inputs)
                    tolerance = (
                        1e-5 if value.dtype == np.float32 else 1e-7 if "fit" in name or "contact" in name else 1e-10
                    )
                    np.testing.assert_allclose(
                        copies[id(value)], value, 0, tolerance * size, err_msg=f"{name}: {parameter.name}"
                    )

        return launch

    monkeypatch.setattr(cpu, "bind", bind_both)
    return seen


@pytest.mark.parametrize("dimension", [2, 3])
def test_every_kernel_agrees_with_its_twin(dimension, compared):
    for seed, name in enumerate(scenarios.NAMES):
        scenarios.run(name, dimension, "cpu", seed).interface_flux()
    assert {key[0] for key in compared} == set(catalog.kernels())


@pytest.mark.parametrize(("name", "dimension"), scenarios.cases(["formulas", "coupled", "sl-gfm"]))
def test_whole_runs_agree(name, dimension):
    scenarios.assert_alike(scenarios.run(name, dimension, "numpy"), scenarios.run(name, dimension, "cpu"), 1e-7)
