"""Keeps compiled kernels on disk, each under a key of all that went into it.

Numba's own cache looks only at the file that defines a kernel, so it serves stale code after a change to an inlined
function or an imported constant, and it cannot get past a damaged file. It has no public way to change either, so this
module and `fingerprint` lean on its internals: pyproject.toml bounds its version, and the tests check each assumption.

An entry is the file `NAME-CODE-VARIANT.PYTHON.kernel`, in the folder that Numba would use. CODE changes with an edit or
an upgrade, and a new one clears the old. Variants live side by side: they differ in argument types, CPU or settings.
"""

import pickle
import sys
import zlib
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from engine.kernels.fingerprint import enclosed, fingerprint

# The settings in `numba.config` that change the machine code. The CPU's name and features come from the code generator.
SETTINGS = (
    *("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "USING_SVML"),
    *("LLVM_REFPRUNE_PASS", "LLVM_REFPRUNE_FLAGS", "DEBUGINFO_DEFAULT", "EXTEND_VARIABLE_LIFETIMES"),
    *("DEBUG_JIT", "DEBUG_NRT"),
)
_SUFFIX = f".{sys.implementation.cache_tag}.kernel"
_CHECKSUM_BYTES = 4


class KernelCache(NullCache):
    """What a Numba dispatcher asks before it compiles, and tells afterwards. It does nothing until the first call."""

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._function = kernel, kernel.py_func
        self._source = Path(self._function.__code__.co_filename)

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """None if there is no entry, or if it is damaged: the kernel is then compiled, and its entry written anew."""
        rtsys.initialize(target_context)  # all that loaded code needs: `refresh` would import the whole compiler
        if self._numba is None:
            return None
        path = self._path(signature, target_context.codegen())
        with suppress(Exception):  # unpickling can raise anything
            stored = path.read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(payload):  # LLVM would crash on damaged machine code
                return self._numba.rebuild(target_context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._numba is None or not self._numba.check_cachable(compiled):
            return
        path, payload = self._path(signature, compiled.codegen), dumps(self._numba.reduce(compiled))
        with suppress(OSError):  # a full disk costs the next start a compilation, and this one nothing
            path.parent.mkdir(parents=True, exist_ok=True)
            self._clear_old_entries(path.parent)
            path.write_bytes(_checksum(payload) + payload)  # to another process, half an entry is a damaged one

    @cached_property
    def _numba(self) -> Any:
        """Numba's choice of folder and its serialisation. None where no folder can be written."""
        with suppress(RuntimeError):
            return CompileResultCacheImpl(self._function)
        return None

    @cached_property
    def _name(self) -> str:
        """The kernels that one factory makes differ in what they have captured, and must not clear each other."""
        return f"{self._source.stem}.{self._function.__name__}.{fingerprint(enclosed(self._function))[:8]}"

    @cached_property
    def _code(self) -> str:
        versions = [library.__version__ for library in (numba, llvmlite, np)]
        return fingerprint(self._kernel, self._function.__module__, versions)

    def _path(self, signature: Any, codegen: Any) -> Path:
        settings = [getattr(numba.config, name) for name in SETTINGS]
        variant = fingerprint(signature, codegen.magic_tuple(), settings)
        return Path(self._numba.locator.get_cache_path(), f"{self._name}-{self._code}-{variant}{_SUFFIX}")

    def _clear_old_entries(self, folder: Path) -> None:
        """Those of this kernel's earlier code, of kernels that have moved or gone, and of Numba's own cache."""
        for entry in folder.glob(f"*.*.*-*-*{_SUFFIX}"):
            name, code, _ = entry.name.removesuffix(_SUFFIX).rsplit("-", 2)
            if not (code == self._code if name == self._name else self._is_defined(name)):
                entry.unlink(missing_ok=True)
        for entry in folder.glob("*.nb[ic]"):
            entry.unlink(missing_ok=True)

    def _is_defined(self, name: str) -> bool:
        module, function, _ = name.rsplit(".", 2)
        source = self._source.with_name(f"{module}.py")
        return source.exists() and f"def {function}(".encode() in source.read_bytes()


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(_CHECKSUM_BYTES)
