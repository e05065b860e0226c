"""Whether work can go to the device that the user asked for. CUDA is touched only if that is "cuda"."""

import contextlib
import logging
from typing import Any

from fastidx.errors import InputError, UnavailableError, import_extra


def check_device(device: str, turn: int = 0) -> str:
    """Processes that share some GPUs each have a `turn`, which says the one that they take."""
    if not isinstance(device, str) or device not in ("cpu", "cuda"):
        raise InputError(f"device must be 'cpu' or 'cuda', not {device!r}")
    if device == "cuda":
        import_extra("numba_cuda", "cuda", "device='cuda'")
        from fastidx.kernels.cuda.runtime import missing_device

        if reason := missing_device(turn):
            raise UnavailableError(
                f"device='cuda' needs an NVIDIA GPU and its driver: install them, or use device='cpu' ({reason})"
            )
    return device


def on_device(device: str, turn: int) -> contextlib.AbstractContextManager[Any]:
    if device == "cpu":
        return contextlib.nullcontext()
    from fastidx.kernels.cuda.runtime import selected

    return selected(turn)


def goes_to_gpu(device: str, dense: bool) -> bool:
    """Only dense rows do. Others stay on the CPU, but never silently."""
    if device == "cuda" and not dense:
        logging.getLogger("fastidx").warning(
            "fastidx: bits, sparse and factored rows stay on the CPU, despite device='cuda'"
        )
    return device == "cuda" and dense
