"""The machine and the libraries that the figures come from."""

import os
import platform
from importlib.metadata import version

from llvmlite import binding


def measure(quick):
    has_avx512 = binding.get_host_cpu_features().get("avx512f", False)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "Numba", "RQ"))
    return {
        "machine": f"{os.cpu_count()} logical cores ({binding.get_host_cpu_name()},"
        f" {'with' if has_avx512 else 'without'} AVX-512), {platform.system()}, Python {platform.python_version()},"
        f" {libraries}."
    }
