"""What-ifs in this process."""

import engine
from engine.spec import parse_request
from engine.what_if import Base


def base_of(book, seed=0, **simulation):
    request = parse_request(book | {"simulation": {"seed": 1, **simulation}})
    return Base(request, engine.run(request), seed)


def ask(base, *trades, **simulation):
    """Each trade is a list of rows."""
    rows = "obligors" if base.request.kind == "credit" else "positions"
    body = {"kind": "what_if", "job": "j", "trades": [{rows: trade} for trade in trades], "simulation": simulation}
    return engine.run(parse_request(body), base=base)


def own_runs(result):
    """How many trades were run together with the book."""
    return int(result.run.choice.split(", ")[1].split()[0])
