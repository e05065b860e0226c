"""The CUDA back end. Numba chooses between a GPU and its simulator at import, so each part gets its own process."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastidx
from fastidx.kernels.cuda.grids import THREADS
from fastidx.projections import CP, TRP, TT, CountSketch, Gaussian, Hadamard, HigherOrderCountSketch

HERE = Path(__file__).parent
HAS_EXTRA = importlib.util.find_spec("numba_cuda") is not None
STATIC_SHARED_BYTES, BLOCK_REGISTERS = 48 << 10, 64 << 10

REFUSALS = """
import sys
import numpy as np, pytest, fastidx
from fastidx.projections import TT

def unread():
    raise AssertionError("the source was read")
    yield

for call in (
    lambda: fastidx.build(unread(), sys.argv[1], device="cuda"),
    lambda: fastidx.Hasher("srp", 4, device="cuda"),
    lambda: TT((2, 2), 4, 2, device="cuda"),
):
    with pytest.raises(fastidx.UnavailableError) as caught:
        call()
    print(caught.value)
"""

CPU_WORK = """
import sys
import numpy as np, fastidx

rows = np.random.default_rng(0).standard_normal((15, 8), np.float32)
fastidx.build(rows, sys.argv[1])
fastidx.Hasher("srp", 8).codes(rows)
print(*sys.modules)
"""


def python(*arguments, **variables):
    path = os.pathsep.join(filter(None, [str(HERE.parents[1]), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"NUMBA_ENABLE_CUDASIM": "0", "PYTHONPATH": path} | variables
    done = subprocess.run([sys.executable, *map(str, arguments)], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def extra():
    if not HAS_EXTRA:
        (pytest.fail if "CI" in os.environ else pytest.skip)("the 'cuda' extra is not installed")


@pytest.mark.other_targets
@pytest.mark.usefixtures("extra")
def test_every_kernel_gives_the_right_results_and_compiles_cleanly(tmp_path):
    """One test, because what is compiled is what the cases launched, with the same types."""
    has_gpu = python("-c", "from numba import cuda; print(cuda.is_available())").strip() == "True"
    launches = tmp_path / "launches.json"
    cases = "-m", "pytest", HERE / "cuda_cases.py", "-q", "-p", "no:cacheprovider", "--basetemp", tmp_path / "cases"
    python(*cases, NUMBA_ENABLE_CUDASIM=str(int(not has_gpu)), FASTIDX_TEST_LAUNCHES=str(launches), PYTEST_ADDOPTS="")

    report = json.loads(python(HERE / "cuda_compiler.py", launches))
    assert sorted({build["kernel"] for build in report["builds"]}) == report["kernels"]
    for build in report["builds"]:
        assert build["spilled"] == build["stack"] == 0, build
        assert build["shared"] <= STATIC_SHARED_BYTES, build
        assert build["registers"] * THREADS <= BLOCK_REGISTERS, build
        assert not build["atomics"], build
        assert "float64" in build["types"] or not build["float64"], build


@pytest.mark.usefixtures("extra")
def test_without_a_gpu_cuda_fails_before_any_work(tmp_path):
    messages = python("-c", REFUSALS, tmp_path / "index", CUDA_VISIBLE_DEVICES="").splitlines()
    assert ["needs an NVIDIA GPU" in message for message in messages] == [True] * 3
    assert not (tmp_path / "index").exists()


OLD_AND_NEW = """
import types
import pytest, fastidx
from fastidx.gpu.devices import check_device
from fastidx.kernels.cuda import runtime

gpus = [types.SimpleNamespace(compute_capability=version) for version in [(7, 0), (7, 5)]]
runtime.cuda = types.SimpleNamespace(is_available=lambda: True, gpus=gpus)
assert check_device("cuda", turn=3) == "cuda" and runtime.selected(3) is gpus[1]
with pytest.raises(fastidx.UnavailableError, match="GPU 0 has compute capability 7.0, below 7.5"):
    fastidx.build("absent.npy", "index", device="cuda")
print("refused")
"""


@pytest.mark.usefixtures("extra")
def test_a_gpu_that_is_too_old_is_refused_before_any_work():
    assert python("-c", OLD_AND_NEW).split() == ["refused"]


WITHOUT_NVVM = """
import types
from numba.cuda.cudadrv import nvvm
from fastidx.kernels.cuda import runtime

runtime.cuda, nvvm.is_available = types.SimpleNamespace(is_available=bool, cuda_error=lambda: None), bool
print(runtime.missing_device(0))
"""


@pytest.mark.usefixtures("extra")
def test_a_missing_compiler_is_not_blamed_on_the_driver():
    assert "NVVM is missing" in python("-c", WITHOUT_NVVM)


def test_without_the_extra_cuda_fails_before_any_work(tmp_path):
    hidden = "import sys; sys.modules['numba_cuda'] = None" if HAS_EXTRA else ""
    messages = python("-c", hidden + REFUSALS, tmp_path / "index").splitlines()
    assert ["install the 'cuda' extra" in message for message in messages] == [True] * 3
    assert not (tmp_path / "index").exists()


def test_work_on_the_cpu_does_not_touch_cuda(tmp_path):
    modules = python("-c", CPU_WORK, tmp_path / "index").split()
    assert "fastidx.ivf.backends" in modules
    assert not [name for name in modules if name.startswith(("fastidx.kernels.cuda", "numba.cuda", "cuda."))]


def test_an_unknown_device_is_refused(tmp_path):
    calls = [(kind, (4, 2)) for kind in (CP, TRP, CountSketch, Gaussian, Hadamard, HigherOrderCountSketch)]
    calls += [(TT, (4, 2, 2)), (fastidx.Hasher, ("srp", 4)), (fastidx.build, (np.eye(4), tmp_path / "index"))]
    for call, arguments in calls:
        with pytest.raises(fastidx.InputError, match="device must be 'cpu' or 'cuda', not 'gpu'"):
            call(*arguments, device="gpu")
