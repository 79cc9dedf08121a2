"""Long jobs are shared among workers, and short ones get past them."""

import pytest

import engine
from engine.spec import parse_request
from tests.books import backtest_request, option
from tests.jobs import endless, numbers, request
from tests.random_books import factor_book
from tests.services import shared_job, until, warm_workers


@pytest.mark.parametrize("count", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_the_numbers_do_not_depend_on_the_workers_or_on_a_helper_death(cluster, long_job, count):
    workers, api = warm_workers(cluster, count), cluster.api
    job = shared_job(api, workers, long_job[0])
    assert numbers(job["result"]) == long_job[1]
    assert until(lambda: [w.logged("job succeeded", job=job["id"]) for w in workers].count([]) == count - 1)

    job_id = api.submit(long_job[0])
    until(lambda: next((w for w in workers if w.logged("helping with job", job=job_id)), None)).kill()
    job = api.ended(job_id)
    assert (numbers(job["result"]), job["workers_lost"]) == (long_job[1], 0)
    assert not cluster.redis.client.exists("rq:queue:tailgauge-shards")


@pytest.mark.slow
def test_a_backtests_days_are_shared_and_it_can_be_canceled(cluster):
    book = backtest_request(lambda asset: [option(asset, "put", -1)], days=1_100, model={"type": "student_t"})
    workers, api = warm_workers(cluster, 2), cluster.api
    shared = shared_job(api, workers, book)["result"]
    assert numbers(shared) == numbers(engine.run(parse_request(book)).model_dump(mode="json"))

    job_id = api.submit(book | {"simulation": {"relative_error": 0.002}})
    api.under_way(job_id)
    api.client.post(f"/v1/jobs/{job_id}/cancel")
    assert api.ended(job_id)["status"] == "canceled"


@pytest.mark.slow
def test_surfaces_and_lattices_give_the_same_numbers_in_every_worker(cluster):
    book = factor_book(1, count=3, strategies=8) | {"simulation": {"seed": 1, "samples": 6_000_000}}
    book["positions"].append(option("A0", "put", -500, type="american", strike=book["market"]["assets"][0]["spot"]))
    shared = shared_job(cluster.api, warm_workers(cluster, 2), book)["result"]
    assert numbers(shared) == numbers(engine.run(parse_request(book)).model_dump(mode="json"))


@pytest.mark.slow
def test_a_shared_job_outlives_the_worker_that_shared_it_out(cluster, long_job):
    workers, api = warm_workers(cluster, 3), cluster.api
    job_id = api.submit(long_job[0])
    until(lambda: any(w.logged("helping with job", job=job_id) for w in workers))
    next(w for w in workers if w.logged("job started", job=job_id)).kill()
    job = api.ended(job_id)
    assert (numbers(job["result"]), job["workers_lost"]) == (long_job[1], 1)


def test_a_short_job_is_not_shared_and_gets_past_long_ones_on_one_worker(cluster):
    [worker], api = cluster.add_workers(), cluster.api
    first, second, third = (api.submit(endless()) for _ in range(3))
    assert api.run(request())["risk"]
    assert [api.job(job_id)["status"] for job_id in (first, second, third)] == ["running", "queued", "queued"]
    assert not worker.logged("job was shared")

    api.client.post(f"/v1/jobs/{first}/cancel")
    until(lambda: api.job(second)["status"] == "running")
    assert api.job(third)["status"] == "queued"
