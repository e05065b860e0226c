"""The little of the CUDA runtime that the drivers use: memory, copies and launches."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numba import config
from numba import cuda as numba_cuda
from numpy.typing import DTypeLike

from fastidx.kernels.cuda.grids import THREADS

# The extra replaces `numba.cuda` at import, so a type checker sees another module than the one that runs.
cuda: Any = numba_cuda
DeviceArray = Any
# For helpers of kernels. Compiled on their own they would need a driver, even to make PTX.
inline = cuda.jit(device=True, inline="always")
_OLDEST = 7, 5  # the compute capability that CUDA 13 still compiles for


def missing_device(turn: int) -> str | None:
    """Why the GPU of `selected` cannot be used, if it cannot."""
    if not cuda.is_available():
        return " ".join(str(cuda.cuda_error() or _missing_compiler() or "the driver lists no device").split())
    number = turn % len(cuda.gpus)
    capability = cuda.gpus[number].compute_capability
    if capability < _OLDEST and not getattr(config, "ENABLE_CUDASIM", False):
        found, least = (".".join(map(str, version)) for version in (capability, _OLDEST))
        return f"GPU {number} has compute capability {found}, below {least}; CUDA_VISIBLE_DEVICES can name another"
    return None


def _missing_compiler() -> str | None:
    from numba.cuda.cudadrv import nvvm

    return None if nvvm.is_available() else "the CUDA compiler NVVM is missing: install the 'cuda' extra again"


def selected(turn: int) -> AbstractContextManager[Any]:
    """Sends this thread's work to one of the visible GPUs, counting round and round."""
    return cuda.gpus[turn % len(cuda.gpus)]


def free_bytes() -> float:
    return cuda.current_context().get_memory_info().free


def upload(array: np.ndarray, dtype: DTypeLike | None = None) -> DeviceArray:
    """Parameters on the device, ready for any stream."""
    # Always a copy: a view may have a stride of 0 on an axis of one, which Numba takes for a broadcast.
    uploaded = cuda.to_device(np.array(array, dtype, order="C"))
    cuda.synchronize()
    return uploaded


class Lane:
    """A stream with its buffers. Every chunk asks for the same buffers in the same order, so they are made once."""

    def __init__(self) -> None:
        self._stream = cuda.stream()
        self._buffers: dict[int, Any] = {}
        self._taken = 0

    def pinned(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        return self._take(cuda.pinned_array, shape, dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        return self._take(cuda.device_array, shape, dtype)

    def _take(self, allocate: Callable[..., Any], shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        self._taken += 1
        if self._taken not in self._buffers or self._buffers[self._taken].shape != shape:
            self._buffers[self._taken] = allocate(shape, np.dtype(dtype))
        return self._buffers[self._taken]

    def send(self, pinned: np.ndarray) -> DeviceArray:
        array = self.empty(pinned.shape, pinned.dtype)
        array.copy_to_device(pinned, stream=self._stream)
        return array

    def launch(self, kernel: Any, blocks: int, *arguments: Any) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Grid size")  # a last chunk may well be too small to fill the GPU
            kernel[blocks, THREADS, self._stream](*arguments)

    def fetch(self, array: DeviceArray) -> np.ndarray:
        """A copy on the host, valid from `finish` until the next chunk."""
        pinned = self.pinned(array.shape, array.dtype)
        array.copy_to_host(pinned, stream=self._stream)
        return pinned

    def finish(self) -> None:
        """Wait for the chunk, and free the buffers for the next."""
        self._stream.synchronize()
        self._taken = 0
