"""The modules cupy and cupyx.scipy.sparse, with only names that the installed CuPy has."""

import types

import cupy as real
import cupyx.scipy.sparse as real_sparse
import numpy as np
import scipy.sparse

from .arrays import WAITING, check_call, counters, ndarray, operand, unwrap, wrap
from .launches import raw_module

MAKERS = {"zeros", "ones", "empty", "full", "arange"}


def _like(genuine, **members):
    for name in members:
        assert hasattr(genuine, name), f"CuPy has no {name}"
    return types.SimpleNamespace(**members)


def _function(name):
    genuine = getattr(real, name)

    def call(*arguments, **keywords):
        check_call(name, genuine, keywords)
        counters.waits += name in WAITING
        if isinstance(genuine, real.ufunc):
            given = [operand(value) for value in arguments]
        elif name in MAKERS or isinstance(arguments[0], ndarray) or all(isinstance(a, ndarray) for a in arguments[0]):
            given = [unwrap(value, nested=name in ("stack", "concatenate")) for value in arguments]
        else:
            raise TypeError(f"{name} was given a host value for its array")
        counters.array_operations -= name == "ascontiguousarray" and given[0].flags.c_contiguous
        result = getattr(np, name)(*given, **{key: unwrap(value) for key, value in keywords.items()})
        if name == "empty":  # device memory is not cleared
            result.view(np.uint8)[...] = 1 if result.dtype == bool else 255
        return wrap(result)

    return call


def _asarray(value):
    if isinstance(value, ndarray):
        return value
    counters.transfers.append(np.size(value))
    return ndarray(np.array(value))


class _Sparse:
    def __init__(self, matrix, genuine):
        self._matrix, self._genuine = matrix, genuine

    def __getattr__(self, name):
        if name in ("data", "indices", "indptr"):
            return wrap(getattr(self._matrix, name))
        getattr(self._genuine, name)
        counters.names.add(f"{self._genuine.__name__}.{name}")
        counters.waits += 1
        methods = {"tocsr": lambda: _Sparse(self._matrix.tocsr(), real_sparse.csr_matrix), "get": self._matrix.copy}
        return methods.get(name) or getattr(self._matrix, name)

    def __matmul__(self, vector):
        assert isinstance(vector, ndarray) and self._genuine.__matmul__
        return wrap(self._matrix @ vector._data)


def _coo_matrix(parts, shape):
    values, (rows, columns) = parts
    assert rows.dtype == columns.dtype == np.int32 and all(
        isinstance(part, ndarray) for part in (values, rows, columns)
    )
    return _Sparse(scipy.sparse.coo_matrix((values._data, (rows._data, columns._data)), shape), real_sparse.coo_matrix)


def _synchronize():
    counters.waits += 1


def make_modules(flags, overrides):
    runtime = {
        "getDeviceCount": lambda: 1,
        "getDevice": lambda: 0,
        "deviceGetPCIBusId": lambda number: f"0000:{number:02x}:00.0",
        "getDeviceProperties": lambda _: {"name": b"stand-in", "major": 0, "minor": 0, "totalGlobalMem": 2**33},
        "driverGetVersion": lambda: 12080,
        "runtimeGetVersion": lambda: 12080,
        "memGetInfo": lambda: (2**33, 2**33),
        "CUDARuntimeError": real.cuda.runtime.CUDARuntimeError,
    }
    cuda = _like(
        real.cuda,
        runtime=_like(real.cuda.runtime, **runtime | overrides),
        driver=real.cuda.driver,
        compiler=real.cuda.compiler,
        Device=lambda number: _like(real.cuda.Device, use=lambda: None),
        get_current_stream=lambda: _like(real.cuda.Stream, synchronize=_synchronize),
    )
    members = _like(
        real,
        cuda=cuda,
        ndarray=ndarray,
        asarray=_asarray,
        asnumpy=lambda array: array.get() if isinstance(array, ndarray) else np.asarray(array),
        RawModule=raw_module(flags),
        get_default_memory_pool=lambda: _like(real.cuda.MemoryPool, free_bytes=lambda: 0),
        __version__=real.__version__,
    )
    modules = {name: types.ModuleType(name) for name in ("cupy", "cupyx", "cupyx.scipy", "cupyx.scipy.sparse")}

    def missing(name):
        if name.startswith("_"):
            raise AttributeError(name)
        return _function(name)

    vars(modules["cupy"]).update(vars(members), __getattr__=missing)
    vars(modules["cupyx.scipy.sparse"]).update(vars(_like(real_sparse, coo_matrix=_coo_matrix)))
    modules["cupyx"].scipy, modules["cupyx.scipy"].sparse = modules["cupyx.scipy"], modules["cupyx.scipy.sparse"]
    return modules
