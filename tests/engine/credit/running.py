"""Running a credit request in this process."""

import engine
from engine.spec import parse_request

METHODS = {
    "auto": {"method": "auto"},
    "crude": {"method": "crude"},
    "shift": {"method": "shift"},
    "one stage": {"method": "cross_entropy", "stages": 1},
    "two stages": {"method": "cross_entropy", "stages": 2},
    "conditional": {"method": "conditional"},
}
ANY_BOOK = [name for name in METHODS if name != "conditional"]


def run(request, *, threads=1, **simulation):
    return engine.run(parse_request(request | {"simulation": {"seed": 1, **simulation}}), threads=threads)


def codes(result):
    return [warning.code for warning in result.warnings]


def reduction(result):
    return result.tail[0].probability.variance_reduction
