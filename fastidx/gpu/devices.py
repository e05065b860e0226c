"""Whether work can go to the device that the user asked for. CUDA is touched only if that is "cuda"."""

from __future__ import annotations

import logging

from fastidx.errors import InputError, UnavailableError, import_extra


def check_device(device: str) -> str:
    if not isinstance(device, str) or device not in ("cpu", "cuda"):
        raise InputError(f"device must be 'cpu' or 'cuda', not {device!r}")
    if device == "cuda":
        import_extra("numba_cuda", "cuda", "device='cuda'")
        from fastidx.kernels.cuda.runtime import missing_device

        if reason := missing_device():
            raise UnavailableError(
                f"device='cuda' needs an NVIDIA GPU and its driver: install them, or use device='cpu' ({reason})"
            )
    return device


def goes_to_gpu(device: str, dense: bool) -> bool:
    """Only dense rows do. Others stay on the CPU, but never silently."""
    if device == "cuda" and not dense:
        logging.getLogger("fastidx").warning(
            "fastidx: bits, sparse and factored rows stay on the CPU, despite device='cuda'"
        )
    return device == "cuda" and dense
