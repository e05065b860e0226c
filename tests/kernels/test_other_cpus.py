"""The kernels stay right, and stay vectorised, on CPUs other than this one."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
HASWELL = "+sse2,+sse3,+ssse3,+sse4.1,+sse4.2,+avx,+avx2,+fma,+f16c,+bmi,+bmi2,+popcnt,+lzcnt"
X86 = "x86_64-unknown-linux-gnu"

pytestmark = [
    pytest.mark.other_targets,
    pytest.mark.skipif(platform.machine() != "x86_64", reason="written for an x86-64 host"),
]


def run(*arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize(("cpu", "features"), [("haswell", HASWELL), ("generic", "")], ids=["haswell", "generic"])
def test_kernels_equal_their_references(cpu, features):
    chosen = [f"tests/kernels/test_{name}.py" for name in ("kernels", "tree", "join_kernels", "graph_kernels")]
    chosen += ["tests/projections/test_projections.py", "tests/hashing/test_codes.py"]
    output = run(
        "-m", "pytest", "-qx", "-p", "no:cacheprovider", *chosen, NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=features
    )
    assert "[100%]" in output


@pytest.mark.parametrize(
    ("triple", "cpu", "features", "instructions"),
    [
        (X86, "haswell", HASWELL, [r"vpmaddubsw.*ymm", r"vfmadd\d+ps.*ymm", r"vpshufb.*ymm"]),
        (X86, "alderlake", HASWELL + ",+avxvnni", [r"vpdpbusd.*ymm"]),
        (
            X86,
            "znver4",
            HASWELL + ",+avx512f,+avx512bw,+avx512vnni",
            [r"vpdpbusd.*zmm", r"vfmadd\d+ps.*zmm", r"vpshufb.*zmm"],
        ),
        # The dot-product instruction is inline assembly, which only an ARM host can parse: `make test-arm` runs it.
        ("aarch64-unknown-linux-gnu", "cortex-a72", "+neon", [r"\smla\s+v\d+\.8h", r"fmla\s+v\d+\.4s", r"\stbl\s"]),
    ],
    ids=["avx2", "avx-vnni", "avx512-vnni", "aarch64"],
)
def test_kernels_compile_to_vector_instructions(triple, cpu, features, instructions):
    assembly = run(HERE / "cross_compile.py", triple, cpu, features)
    assert [pattern for pattern in instructions if not re.search(pattern, assembly)] == []


WALKS = """
import hashlib, sys
sys.path[:0] = ["tests/kernels", "tests/support"]
from test_graph_kernels import *
*_, nodes = graph(192)
out = walked(nodes, sketched(np.random.default_rng(0).normal(size=(50, 192)), 1.5), Stop(1.2, 1.0, 2.0, 100))
print(hashlib.sha256(b"".join(own.tobytes() for own in (nodes, *out))).hexdigest(), (out.nodes >= 0).sum() > 1000)
"""


def test_nodes_and_walks_are_the_same_to_the_bit_under_avx2():
    own = run("-c", WALKS)
    assert "True" in own and run("-c", WALKS, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=HASWELL) == own
