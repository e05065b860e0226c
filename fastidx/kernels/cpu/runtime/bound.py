"""Arguments that are bound to a kernel once, and then passed as one address.

Numba takes about a tenth of a microsecond to pass each array, and a whole search has some seventy.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.registry import cpu_target
from numba.extending import NativeValue, models, register_model, unbox

from fastidx.kernels.cpu.runtime.cache import field_names
from fastidx.kernels.cpu.runtime.compiler import kernel, writable
from fastidx.kernels.cpu.runtime.memory import address_of
from fastidx.kernels.cpu.runtime.simd import operation


class _Bound(types.Type):
    """Numba's type for the address of a value of some `kind`."""

    def __init__(self, kind: Any) -> None:
        self.kind = kind
        super().__init__(f"Bound({kind}, {field_names([kind])})")


@register_model(_Bound)
class _BoundModel(models.PrimitiveModel):
    """How such an address is held in LLVM."""

    def __init__(self, manager: Any, bound: _Bound) -> None:
        super().__init__(manager, bound, manager.lookup(types.int64).get_value_type())


@unbox(_Bound)
def _from_python(bound: _Bound, address: Any, context: Any) -> NativeValue:
    return context.unbox(types.int64, address)


@operation
def bound_value(typing: Any, bound: Any) -> Any:
    """The value that a `BoundKernel` was made with."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], context.get_value_type(bound.kind).as_pointer()), align=1)

    return bound.kind(bound), emit


@operation
def _put(typing: Any, address: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()), align=1)

    return types.void(types.int64, value), emit


@kernel
def _bind(address: int, value: Any) -> None:
    _put(address, value)


class BoundKernel:
    """A kernel whose first argument is a tuple that never changes.

    call: takes the other arguments, which must be of exactly the types of the examples, since nothing checks them.
    """

    def __init__(self, dispatcher: Any, value: tuple, *examples: Any, keeps: object = None) -> None:
        """It `keeps` alive whatever the value has only the addresses of."""
        kind, context = writable(numba.typeof(value)), cpu_target.target_context
        self._kept = value, keeps
        self._room = np.empty(context.get_abi_sizeof(context.get_value_type(kind)), np.uint8)
        _bind(address := address_of(self._room), value)
        entry_point = dispatcher.compile((_Bound(kind), *map(numba.typeof, examples)))
        self.call: Callable[..., Any] = functools.partial(entry_point, address)
