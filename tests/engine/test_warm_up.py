"""A worker that has warmed up makes no job wait for the compiler."""

import json
import subprocess
import sys
from pathlib import Path

from tests.books import market_request, stock

EXAMPLES = Path(__file__).parents[2] / "examples"
# In a process of its own, since other tests load kernels too.
_NEW_KERNELS = """
import json, sys
import engine
from engine.kernels.cache import KernelCache
from engine.spec import parse_request

engine.warm_up()
load = KernelCache.load_overload
KernelCache.load_overload = lambda cache, *arguments: print(cache._name, arguments[0]) or load(cache, *arguments)
for body in json.load(sys.stdin):
    engine.run(parse_request(body | {"simulation": {"relative_error": 0.02, "seed": 1}}))
"""


def test_no_example_and_no_large_book_needs_another_kernel():
    bodies = [json.loads(path.read_text()) for path in sorted(EXAMPLES.glob("*.json"))]
    bodies.append(market_request(lambda a: [stock(a, 1)], assets=100, correlation=0.3, levels=[0.99]))
    assert subprocess.check_output([sys.executable, "-c", _NEW_KERNELS], input=json.dumps(bodies), text=True) == ""
