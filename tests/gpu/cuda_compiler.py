"""Compiles recorded kernel launches without a driver, and prints what the machine code needs as JSON.

python cuda_compiler.py LAUNCHES_JSON. The assembler is the ptxas inside the extra's nvJitLink library.
"""

import importlib
import json
import pkgutil
import re
import sys
from pathlib import Path

import numpy as np
from cuda.bindings import nvjitlink
from numba import cuda
from numba.cuda.typing.typeof import typeof

import fastidx.kernels.cuda

ARCHITECTURES = (8, 0), (9, 0)
NEEDS = {
    "registers": r"Used (\d+) registers",
    "spilled": r"(\d+) bytes spill stores",
    "stack": r"(\d+) bytes stack frame",
    "shared": r"(\d+) bytes smem",
}


def kernels():
    found = pkgutil.iter_modules(fastidx.kernels.cuda.__path__, "fastidx.kernels.cuda.")
    modules = [importlib.import_module(module.name) for module in found]
    return {
        f"{module.__name__}.{name}": value.py_func
        for module in modules
        for name, value in vars(module).items()
        if hasattr(value, "py_func") and not value.targetoptions.get("device")
    }


def assemble(ptx, architecture):
    options = ["-arch=sm_{}{}".format(*architecture), "-Xptxas=-v", "-verbose", "-no-cache"]
    linker = nvjitlink.create(len(options), options)
    nvjitlink.add_data(linker, nvjitlink.InputType.PTX, ptx.encode(), len(ptx.encode()), "kernel")
    nvjitlink.complete(linker)
    log = bytearray(nvjitlink.get_info_log_size(linker))
    nvjitlink.get_info_log(linker, log)
    nvjitlink.destroy(linker)
    return {need: max(map(int, re.findall(pattern, log.decode()))) for need, pattern in NEEDS.items()}


def compiled(kernel, function, kinds):
    """PTX for the oldest architecture serves the newer ones too."""
    signature = tuple(typeof(np.zeros((2,) * ndim, dtype)[()]) for dtype, ndim in kinds)
    ptx, _ = cuda.compile_ptx(function, signature, cc=ARCHITECTURES[0])
    facts = {
        "kernel": kernel,
        "types": [dtype for dtype, _ in kinds],
        "float64": sorted(set(re.findall(r"\b[a-z][\w.]*\.f64[\w.]*", ptx))),
        "atomics": re.findall(r"\b(?:atom|red)\.\S+", ptx),
    }
    return [facts | assemble(ptx, architecture) | {"architecture": architecture} for architecture in ARCHITECTURES]


if __name__ == "__main__":
    functions, launches = kernels(), json.loads(Path(sys.argv[1]).read_text())
    builds = [build for kernel, kinds in launches for build in compiled(kernel, functions[kernel], kinds)]
    print(json.dumps({"kernels": sorted(functions), "builds": builds}))
