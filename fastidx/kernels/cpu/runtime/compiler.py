"""How kernels are compiled and cached.

Kernels allocate nothing and check no bounds: their Python drivers do both. They release the GIL and never use
`parallel=True`, whose thread pools break under `fork` or under two Python threads.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import os
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import caching, config, sigutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from fastidx.kernels.cpu.runtime.target import FEATURES

# No "nnan" or "ninf": kernels find bad rows by their NaN, and mark dead rows with infinity.
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True}
_formulas: list[CPUDispatcher] = []  # their machine code lives as long as they do
_PACKAGE = Path(__file__).parents[3]


def _read_sources() -> dict[Path, bytes]:
    """Every file whose text can end up in machine code."""
    return {path: path.read_bytes() for path in (_PACKAGE / "arrays.py", *sorted(_PACKAGE.glob("kernels/**/*.py")))}


# Read as the first kernel is imported. A process can outlive an upgrade, and must not mix its code with the new cache.
_SOURCES = _read_sources()
_DIGEST = hashlib.sha256(b"\0".join(_SOURCES.values())).hexdigest()

if hasattr(os, "register_at_fork"):  # a child must not start with Numba half way through another thread's compilation
    _unlock = global_compiler_lock.release
    os.register_at_fork(before=global_compiler_lock.acquire, after_in_parent=_unlock, after_in_child=_unlock)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, on first use for each set of argument types, and cache it on disk."""
    dispatcher = _Kernel(function, targetoptions=dict(_OPTIONS))
    if _is_as_digested(Path(function.__code__.co_filename)):
        with contextlib.suppress(RuntimeError):  # no writable cache folder
            dispatcher._cache = _Cache(function, _DIGEST)
    return dispatcher


@functools.cache
def _is_as_digested(path: Path) -> bool:
    """Kernel files are imported when they are needed, which can be after an upgrade."""
    try:
        return path.read_bytes() == _SOURCES.get(path)
    except OSError:
        return False


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call, and inline it so that vectors stay in registers."""
    return CPUDispatcher(function, targetoptions={**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True})


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call, too large or too rare to be worth inlining."""
    return CPUDispatcher(function, targetoptions={**_OPTIONS, "no_cpython_wrapper": True})


def entry_point(dispatcher: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel for arguments of exactly these types, unchecked: matching many arrays takes longer than a short call."""
    return dispatcher.compile(tuple(map(numba.typeof, arguments)))


@functools.cache
@global_compiler_lock
def formula_address(function: Callable[[float, float, float], float]) -> int:
    """Compile a function of three floats that calls no helper, for `simd.call_formula`. One kernel then serves all."""
    options = {**_OPTIONS, "no_cfunc_wrapper": False}
    dispatcher, code = _Kernel(function, targetoptions=options), function.__code__
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = _Cache(function, repr((code.co_code, code.co_consts, code.co_names)))
    dispatcher.compile((types.float64,) * 3)
    compiled: Any = next(iter(dispatcher.overloads.values()))
    _formulas.append(dispatcher)
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)


class _Kernel(CPUDispatcher):
    """Serves read-only and writable arrays with one compilation."""

    _cache: Any
    _insert: Any
    _aliases: frozenset[tuple[Any, ...]] = frozenset()

    @global_compiler_lock
    def compile(self, sig: Any) -> Any:
        given = tuple(sigutils.normalize_signature(sig)[0])
        plain = tuple(map(_writable, given))
        if plain not in self.overloads and isinstance(self._cache, caching.NullCache):
            _announce()
        with _jit_enabled():
            entry_point = super().compile(plain)
        # Registered twice, by two threads, an alias would be ambiguous and send every call down this slow path.
        if plain != given and given not in self._aliases:
            self._aliases |= {given}
            self._insert([argument._code for argument in given], entry_point, False)
        return entry_point


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging other code. These kernels have no meaning as plain Python."""
    settings: Any = config
    disabled, settings.DISABLE_JIT = settings.DISABLE_JIT, 0
    try:
        yield
    finally:
        settings.DISABLE_JIT = disabled


def _writable(argument: Any) -> Any:
    if isinstance(argument, types.Array):
        return types.Array(argument.dtype, argument.ndim, argument.layout)
    if isinstance(argument, types.BaseTuple):
        members = [_writable(member) for member in argument.types]  # type: ignore[attr-defined]
        return types.BaseTuple.from_types(members, getattr(argument, "instance_class", None))
    return argument


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(self._cache_path, self._impl.filename_base, digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Without Numba's refresh of its whole library, which takes a second and which cached code does not need."""
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


class _CacheFiles(caching.IndexDataCacheFile):
    """One file for each signature, CPU and state of the sources.

    Numba's own index goes stale when a helper in another file changes, and numbers its files in a way that two
    processes compiling at once can mix up.
    """

    def _name(self, key: Any) -> str:
        signature, cpu = key[:2]
        identity = f"{signature}{cpu}{sorted(FEATURES)}{numba.__version__}{self._source_stamp}"
        return self._data_name_pattern.format(number=int(hashlib.sha256(identity.encode()).hexdigest()[:15], 16))

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            if _read_sources() == _SOURCES:  # or a helper may have come from a newer file
                self._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        try:
            return self._load_data(self._name(key))
        except (OSError, EOFError, pickle.UnpicklingError):
            _announce()
            return None


@functools.cache
def _announce() -> None:
    logging.getLogger("fastidx").warning("fastidx: compiling kernels for this CPU (first use only)")
