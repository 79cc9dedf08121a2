"""The disk cache of kernels, on a small package that the tests edit between processes."""

import dis
import json
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from engine.kernels import cache, fingerprint
from tests.services import environment

PACKAGE = {
    "numbers.py": """
from typing import NamedTuple
import numpy as np
SCALE, UNUSED, TABLE = 2.0, 0, np.array([0.0, 10.0])
OFFSET = 100.0
class Pair(NamedTuple):
    first: float
    second: float
""",
    "helpers.py": '''
from numba import types
from numba.extending import intrinsic, overload, register_jitable
from engine.kernels.jit import inline
from toy.numbers import SCALE

@inline
def inner(x):
    """Scaled."""
    return SCALE * x

@inline
def outer(x):
    return inner(x) + 0.0

@register_jitable(error_model="numpy")
def plain(x):
    return x + 1000.0

def _constant(context, builder, signature, arguments):
    return context.get_constant(types.float64, 5.0)

@intrinsic
def constant(typing_context):
    return types.float64(), _constant

def stub(x): ...

@overload(stub)
def _stub(x):
    return lambda x: x - 7.0
''',
    "kernels.py": """
import toy.numbers
from engine.kernels.jit import kernel
from toy.helpers import constant, outer, plain, stub
from toy.numbers import TABLE

@kernel
def inlining(x):
    return outer(x)

@kernel
def calling(x):
    return -inlining(x)

@kernel
def tabled(x):
    return TABLE[1] + x

@kernel
def dotted(x):
    return (lambda y: toy.numbers.OFFSET + y)(x)

@kernel
def extended(x):
    return plain(x) + constant() + stub(x)

@kernel
def unpacking(pair):
    return pair.first

def adding(amount):
    @kernel
    def add(x):
        return x + amount
    return add

add_one, add_two = adding(1.0), adding(2.0)
""",
}
RUN = """
import json, sys, numba.extending, toy.kernels, toy.numbers
answers, compiled = {}, []
for name, kernel in vars(toy.kernels).items():
    if numba.extending.is_jitted(kernel) and name in (sys.argv[1:] or [name]) and name != "outer":
        answers[name] = kernel(toy.numbers.Pair(first=1.0, second=2.0) if name == "unpacking" else 1.0)
        compiled += [name] if kernel.stats.cache_misses else []
print(json.dumps([answers, compiled]))
"""
ANSWERS = {"inlining": 2, "calling": -2, "tabled": 11, "dotted": 101, "extended": 1000, "unpacking": 1}
ANSWERS |= {"add_one": 2, "add_two": 3}


class Toy:
    def __init__(self, folder: Path) -> None:
        self._folder, self.package = folder, folder / "toy"
        self.package.mkdir()
        for name, text in PACKAGE.items():
            (self.package / name).write_text(text)

    def run(self, *kernels: str, **variables: str) -> tuple[dict, set]:
        """In a new process: each kernel's answer, and those that had to be compiled."""
        env = environment(**{"NUMBA_CACHE_DIR": str(self._folder / "cache")} | variables)
        command = [sys.executable, "-B", "-c", RUN, *kernels]  # Python's own cache can miss a quick edit
        answers, compiled = json.loads(subprocess.check_output(command, cwd=self._folder, env=env))
        return answers, set(compiled)

    def edit(self, name: str, old: str, new: str) -> None:
        text = (self.package / name).read_text()
        assert old in text
        (self.package / name).write_text(text.replace(old, new))

    def entries(self) -> list[Path]:
        return sorted(self._folder.rglob("*.kernel"))


@pytest.fixture
def toy(tmp_path) -> Toy:
    toy = Toy(tmp_path)
    assert toy.run() == (ANSWERS, set(ANSWERS))
    return toy


@pytest.mark.slow
def test_an_edit_compiles_the_kernels_that_it_reaches_and_no_others(toy):
    toy.edit("numbers.py", "SCALE, UNUSED, TABLE = 2.0, 0,", "# A remark.\nSCALE, UNUSED, TABLE = 2.0, 1,")
    toy.edit("helpers.py", '"""Scaled."""', '"""Times\n    the scale."""')
    toy.edit("kernels.py", "import toy.numbers\n", "import toy.numbers\nfirst = object()\n")
    assert toy.run() == (ANSWERS, set())

    toy.edit("helpers.py", "return SCALE * x", "return 2 * SCALE * x")
    toy.edit("numbers.py", "first: float\n    second: float", "second: float\n    first: float")
    toy.edit("numbers.py", "10.0]", "20.0]")
    toy.edit("numbers.py", "OFFSET = 100.0", "OFFSET = 200.0")
    changed = {"inlining": 4, "calling": -4, "unpacking": 1, "tabled": 21, "dotted": 201}
    assert toy.run() == (ANSWERS | changed, set(changed))


@pytest.mark.slow
def test_constants_intrinsics_overloads_and_options_count_too(toy):
    for name, old, new, kernel, answer in [
        ("numbers.py", "= 2.0,", "= 3.0,", "calling", -3),
        ("helpers.py", "x + 1000.0", "x + 2000.0", "extended", 2000),
        ("helpers.py", "float64, 5.0", "float64, 6.0", "extended", 2001),
        ("helpers.py", "x - 7.0", "x - 9.0", "extended", 1999),
        ("helpers.py", 'error_model="numpy"', 'error_model="python"', "extended", 1999),
    ]:
        toy.edit(name, old, new)
        assert toy.run(kernel, "tabled") == ({kernel: answer, "tabled": 11}, {kernel})


@pytest.mark.slow
def test_each_setting_and_cpu_has_an_entry_of_its_own(toy):
    variants = [{"NUMBA_BOUNDSCHECK": "1"}, {"NUMBA_OPT": "1"}, {"NUMBA_CPU_NAME": "generic"}]
    assert [toy.run("tabled", **variant)[1] for variant in variants] == [{"tabled"}] * 3
    assert [toy.run("tabled", **variant)[1] for variant in [*variants, {}]] == [set()] * 4


def test_damaged_entries_are_rebuilt_and_old_ones_cleared(toy):
    entries = {entry.name.split(".")[1]: entry for entry in toy.entries()}
    whole = entries["dotted"].read_bytes()
    entries["inlining"].write_bytes(b"")
    entries["calling"].write_bytes(entries["calling"].read_bytes()[:-100])
    entries["dotted"].write_bytes(whole[:500] + bytes(500) + whole[1000:])
    numbas_own = entries["dotted"].with_name("kernels.dotted-12.py311.nbi")
    numbas_own.touch()
    toy.edit("numbers.py", "10.0]", "20.0]")
    toy.edit("kernels.py", "def extended(", "def renamed(")

    assert toy.run()[1] == {"inlining", "calling", "dotted", "tabled", "renamed"}
    assert not any(path.exists() for path in (numbas_own, entries["tabled"], entries["extended"]))
    assert len(toy.entries()) == len(ANSWERS)
    answers, compiled = toy.run()
    assert (answers["calling"], answers["dotted"], compiled) == (-2, 101, set())


@pytest.mark.slow
def test_kernels_run_where_no_folder_can_be_written(tmp_path):
    toy, not_a_folder = Toy(tmp_path), tmp_path / "file"
    for path in (not_a_folder, toy.package / "__pycache__"):
        path.touch()
    nowhere = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(not_a_folder))
    assert toy.run("calling", **nowhere) == ({"calling": -2}, {"calling"})
    assert not toy.entries()


def test_the_versions_of_the_libraries_are_in_the_key(monkeypatch):
    kernel = numba.njit(lambda: 0)
    keys = {cache.KernelCache(kernel)._code}
    for library in (cache.numba, cache.llvmlite, cache.np):
        monkeypatch.setattr(library, "__version__", "0.0.1")
        keys.add(cache.KernelCache(kernel)._code)
    assert len(keys) == 4


def test_the_globals_of_a_function_are_those_that_dis_finds():
    many = compile("lambda x: " + " + ".join(f"x.a{k} * g{k}" for k in range(200)), "", "eval").co_consts[0]
    found = [step.argval for step in dis.get_instructions(many) if step.opname == "LOAD_GLOBAL"]
    assert list(fingerprint.global_names(many)) == found == [f"g{k}" for k in range(200)]
