"""The worker's cache of the jobs that what-ifs name."""

import tracemalloc

import engine
from engine.spec import parse_request
from engine.spec.limits import MEGABYTE
from tests.books import market_request, stock
from worker.connection import Connection
from worker.what_ifs import Bases


def test_the_cache_holds_what_fits_and_forgets_what_is_deleted(cluster):
    cluster.add_workers()
    book = market_request(lambda name: [stock(name, 1)], assets=100, correlation=0.3, levels=[0.99])
    more = [stock(f"A{i}", 0.01) for i in range(100)]  # a change so clear that it needs no lines, which take room
    jobs = [cluster.api.ended(cluster.api.submit(book | {"simulation": {"seed": 1}}))["id"] for _ in range(3)]
    connection = Connection(cluster.redis.url, timeout=5)
    bases = Bases(connection, 22 * MEGABYTE)  # each takes 6.5 MB of variates, and about 3 more

    def base_of(job):
        request = parse_request({"kind": "what_if", "job": job, "trades": [{"positions": more}]})
        with bases.lend(request) as base:
            base.was_used, was_used = True, hasattr(base, "was_used")
            engine.run(request, base=base)
        return was_used

    assert [base_of(jobs[0]), base_of(jobs[0])] == [False, True]
    tracemalloc.start()
    try:
        assert [base_of(jobs[k]) for k in (1, 2, 1, 0)] == [False, False, True, False]
        held = tracemalloc.get_traced_memory()[0]
        cluster.api.client.delete(f"/v1/jobs/{jobs[0]}")
        bases.forget_deleted(connection)
        assert tracemalloc.get_traced_memory()[0] < held - 6 * MEGABYTE < 16 * MEGABYTE
    finally:
        tracemalloc.stop()
