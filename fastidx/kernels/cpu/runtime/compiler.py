"""How kernels are compiled and cached.

Kernels allocate nothing and check no bounds: their Python drivers do both. They release the GIL and never use
`parallel=True`, whose thread pools break under `fork` or under two Python threads.
"""

import contextlib
import functools
import gc
import logging
import os
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core import codegen, config, sigutils
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from fastidx.kernels.cpu.runtime.cache import KernelCache

# No "nnan" or "ninf": kernels find bad rows by their NaN, and mark dead rows with infinity.
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True}
_HELPER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True}
_formulas: list[CPUDispatcher] = []  # their machine code lives as long as they do


if hasattr(os, "register_at_fork"):  # a child must not start with Numba half way through another thread's compilation
    _unlock = global_compiler_lock.release
    os.register_at_fork(before=global_compiler_lock.acquire, after_in_parent=_unlock, after_in_child=_unlock)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, on first use for each set of argument types, and cache it on disk."""
    return _Kernel(function, targetoptions=dict(_OPTIONS), pipeline_class=_Compiler)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call, and inline it so that vectors stay in registers."""
    return CPUDispatcher(function, targetoptions={**_HELPER_OPTIONS, "forceinline": True}, pipeline_class=_Compiler)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call, too large or too rare to be worth inlining."""
    return CPUDispatcher(function, targetoptions=dict(_HELPER_OPTIONS), pipeline_class=_Compiler)


@functools.cache
@global_compiler_lock
def formula_address(function: Callable[[float, float, float], float]) -> int:
    """Compile a function of three floats that calls no helper, for `simd.call_formula`. One kernel then serves all."""
    dispatcher = _Kernel(function, targetoptions={**_OPTIONS, "no_cfunc_wrapper": False}, pipeline_class=_Compiler)
    dispatcher.compile((types.float64,) * 3)
    compiled: Any = next(iter(dispatcher.overloads.values()))
    _formulas.append(dispatcher)
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)


class _Library(codegen.JITCodeLibrary):
    """A kernel's code, optimised once. Numba's two earlier rounds serve reference counts, which kernels do not have."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _HelperLibrary(_Library):
    """A helper's code, which only its kernel optimises and assembles. Numba would do both at each level of calls."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Compiler(Compiler):
    """Numba's compiler with those libraries, which take a third off the first use."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _announce()
        kind = _HelperLibrary if self.state.flags.no_cpython_wrapper else _Library
        self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _Kernel(CPUDispatcher):
    """A function whose machine code is cached, and which serves read-only and writable arrays with one compilation."""

    _cache: Any
    _insert: Any
    _aliases: frozenset[tuple[Any, ...]] = frozenset()

    @global_compiler_lock
    def compile(self, sig: Any) -> Any:
        given = tuple(sigutils.normalize_signature(sig)[0])
        plain = tuple(map(writable, given))
        if not self.overloads:
            with contextlib.suppress(RuntimeError):  # no writable cache folder
                self._cache = KernelCache(self.py_func)
        with _compiling():
            entry_point = super().compile(plain)
        # Registered twice, by two threads, an alias would be ambiguous and send every call down this slow path.
        if plain != given and given not in self._aliases:
            self._aliases |= {given}
            self._insert([argument._code for argument in given], entry_point, False)
        return entry_point


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Kernels mean nothing as plain Python, so NUMBA_DISABLE_JIT is ignored. Collecting garbage would add a third."""
    settings: Any = config
    disabled, settings.DISABLE_JIT, collects = settings.DISABLE_JIT, 0, gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        settings.DISABLE_JIT = disabled
        if collects:
            gc.enable()


def writable(argument: Any) -> Any:
    if isinstance(argument, types.Array):
        return types.Array(argument.dtype, argument.ndim, argument.layout)
    if isinstance(argument, types.BaseTuple):
        members = [writable(member) for member in argument.types]  # type: ignore[attr-defined]
        return types.BaseTuple.from_types(members, getattr(argument, "instance_class", None))
    return argument


@functools.cache
def _announce() -> None:
    logging.getLogger("fastidx").warning("fastidx: compiling kernels for this CPU (first use only)")
