"""The mathematics of Tailgauge. The public names are `run`, `warm_up` and those that `engine.spec` exports.

>>> from engine import run
>>> from engine.spec import parse_request
>>> result = run(parse_request(body))  # doctest: +SKIP

Every other module is internal, and may change in any release.
"""

from engine._run import __version__, run, warm_up

__all__ = ["__version__", "run", "warm_up"]
