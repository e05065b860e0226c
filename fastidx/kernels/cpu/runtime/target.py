"""What the CPU that Numba compiles for can do."""

import ctypes
import sys

import llvmlite.binding as llvm
from numba.core import codegen, config

_AT_HWCAP, _HWCAP_ASIMDDP = 16, 1 << 20


def _enabled(features: str) -> set[str]:
    return {feature[1:] for feature in features.split(",") if feature.startswith("+")}


def _arm_has_dot_product() -> bool:
    """LLVM does not report this one, so the system is asked. All Apple silicon has it."""
    if sys.platform == "linux":
        return bool(ctypes.CDLL(None).getauxval(ctypes.c_ulong(_AT_HWCAP)) & _HWCAP_ASIMDDP)
    return sys.platform == "darwin"


def _features() -> set[str]:
    if (listed := config.CPU_FEATURES) is not None:  # type: ignore[attr-defined]
        return _enabled(listed)
    return _enabled(codegen.get_host_cpu_features()) | ({"dotprod"} if ARM and _arm_has_dot_product() else set())


ARM = llvm.get_process_triple().startswith(("aarch64", "arm64"))
FEATURES = frozenset(_features())
AVX512 = "avx512bw" in FEATURES
AVX2 = "avx2" in FEATURES
HAS_BYTE_DOT = not FEATURES.isdisjoint({"dotprod", "avx512vnni", "avxvnni"})

# The float32 lanes of one accumulator when six of them, and one operand, are to fill the register file.
PANEL = 64 if AVX512 else 16 if AVX2 or ARM else 8
