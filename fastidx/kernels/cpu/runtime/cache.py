"""Keeps machine code on disk, under a digest of all that went into it.

The digest is of the objects that a kernel names, as they are in memory. So an edit recompiles only the kernels that
use what was edited, and a process that outlives an upgrade cannot mix old code with new.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching
from numba.core.runtime import rtsys

from fastidx.kernels.cpu.runtime.target import FEATURES

# These two shape every kernel without being named by it.
_RUNTIME = b"".join(Path(__file__).with_name(name).read_bytes() for name in ("compiler.py", "simd.py"))
_EVERY_KERNEL = f"{hashlib.sha256(_RUNTIME).hexdigest()} {sorted(FEATURES)} {numba.__version__}"


class KernelCache(caching.FunctionCache):
    """One file for each signature and CPU.

    Numba's own index misses a change to a helper, and numbers its files in a way that two processes can mix up.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if shared := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
            # A file's name says all, so installations can share a folder.
            self._cache_file._cache_path = os.path.join(shared, "fastidx")

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Without Numba's refresh of its whole library, which takes a second and which cached code does not need."""
        rtsys.initialize(target_context)
        try:
            return self._impl.rebuild(target_context, self._cache_file._load_data(self._file_name(sig, target_context)))
        except (OSError, EOFError, pickle.UnpicklingError, ImportError, AttributeError):  # or what it names has moved
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            if self._impl.check_cachable(data):
                os.makedirs(self._cache_file._cache_path, exist_ok=True)
                self._cache_file._save_data(self._file_name(sig, data.target_context), self._impl.reduce(data))

    def _file_name(self, signature: Any, target_context: Any) -> str:
        cpu, function = target_context.codegen().magic_tuple(), self._py_func
        identity = f"{_digest(function)} {signature} {field_names(signature)} {cpu} {_EVERY_KERNEL} {sys.version}"
        return f"{function.__qualname__}.{hashlib.sha256(identity.encode()).hexdigest()[:20]}.nbc"


def field_names(kinds: Any) -> list[Any]:
    """Numba's name for a named tuple leaves its fields out."""
    return [
        (getattr(kind, "fields", ()), field_names(kind)) for kind in kinds if isinstance(kind, numba.types.BaseTuple)
    ]


def _digest(kernel: FunctionType) -> str:
    """Of the kernel and of every function that it reaches."""
    reached = [kernel]
    for function in reached:
        reached += [callee for callee in dict.fromkeys(_own_part(function)[1]) if callee not in reached]
    return " ".join(_own_part(function)[0] for function in reached)


@functools.cache
def _own_part(function: FunctionType) -> tuple[str, list[FunctionType]]:
    """(a digest of its code and of the values that it names, the functions of this package among those)."""
    callees: list[FunctionType] = []
    codes = _nested(function.__code__)
    names = sorted({name for code in codes for name in code.co_names})
    named = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [vars(value) for value in named if isinstance(value, ModuleType) and value.__name__.startswith("fastidx")]
    named += [module[name] for module in modules for name in names if name in module]
    named += [function.__defaults__, *(cell.cell_contents for cell in function.__closure__ or ())]
    named += [(code.co_code, code.co_names, code.co_varnames, code.co_consts) for code in codes]
    return hashlib.sha256(_described(callees, tuple(named)).encode()).hexdigest(), callees


def _nested(code: CodeType) -> list[CodeType]:
    return [code, *(inner for own in code.co_consts if isinstance(own, CodeType) for inner in _nested(own))]


def _described(callees: list[FunctionType], value: Any) -> str:
    value = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # inside a helper or an intrinsic
    if isinstance(value, FunctionType) and value.__module__.startswith("fastidx"):
        callees.append(value)
    if isinstance(value, (tuple, frozenset)):
        return str((list if isinstance(value, tuple) else sorted)(_described(callees, member) for member in value))
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    if isinstance(value, CodeType) or hasattr(value, "__name__"):
        return f"{getattr(value, '__name__', '')} {getattr(value, '_fields', '')}"
    return f"{type(value).__name__} {value}"
