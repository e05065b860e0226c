"""What the CPU that Numba compiles for can do."""

from __future__ import annotations

import llvmlite.binding as llvm
from numba.core import codegen, config

_listed = config.CPU_FEATURES  # type: ignore[attr-defined]
FEATURES = frozenset(
    feature[1:]
    for feature in (codegen.get_host_cpu_features() if _listed is None else _listed).split(",")
    if feature.startswith("+")
)
AVX512 = "avx512bw" in FEATURES
AVX2 = "avx2" in FEATURES
ARM = llvm.get_process_triple().startswith(("aarch64", "arm64")) or "neon" in FEATURES

# The float32 lanes of one accumulator when six of them, and one operand, are to fill the register file.
PANEL = 64 if AVX512 else 16 if AVX2 or ARM else 8
