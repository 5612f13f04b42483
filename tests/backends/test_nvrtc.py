"""Every kernel compiles to GPU machine code, with the parameters that its launches pass."""

import pytest

from gpugfm.backends import catalog
from gpugfm.backends.offline import compile_all
from gpugfm.doctor import all_variants
from gpugfm.errors import InputError

pytest.importorskip("cupy")
PTX_TYPES = {"double": "f64", "int": "u32", "Index": "u64", "Block": f"b8[{catalog.BLOCK.itemsize}]"}


@pytest.mark.parametrize("dimension", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_all_kernels_compile_as_declared(dimension):
    compiled = compile_all([variant for variant in all_variants() if variant.dimension == dimension], ["sm_80"])
    assert {one.variant.kernel.name for one in compiled} >= {
        name for name, k in catalog.kernels().items() if not k.needs_formula
    }
    for one in compiled:
        kernel = one.variant.kernel
        declared = ["u64" if p.pointer else PTX_TYPES[p.type] for p in kernel.parameters]
        assert one.ptx_parameters == (PTX_TYPES["Block"], *declared), one.variant.call
        assert 0 < one.registers <= 255
        assert not (kernel.sweeps_grid and one.spill_bytes), one.variant.call


def test_an_unknown_architecture_is_refused():
    with pytest.raises(InputError, match="sm_80"):
        compile_all([], ["sm_7"])
