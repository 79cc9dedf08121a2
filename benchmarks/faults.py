"""What faults and the largest books cost the service, on real processes."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle

import httpx

from benchmarks.report import milliseconds, table
from benchmarks.round_trip import TRIVIAL, answer, encoded, fresh_cluster, timed
from tests.jobs import endless, largest, loans, numbers, request
from tests.services import until
from worker.recovery import LEASE_SECONDS

CLIENTS = 50


def measure(quick):
    with fresh_cluster() as cluster:
        return {"service-faults": faults(cluster, quick)}


def faults(cluster, quick):
    api, (first,) = cluster.api, cluster.add_workers(warm=True)
    job_id = api.submit(endless())
    until(lambda: api.job(job_id)["status"] == "running")
    past_long = timed(answer, api, encoded(TRIVIAL))[0]
    (second,) = cluster.add_workers(warm=True)
    first.kill()
    again = timed(until, lambda: {"status": "running", "workers_lost": 1}.items() <= api.job(job_id).items())[0]
    until(lambda: api.job(job_id)["progress"] > 0)
    api.client.post(f"/v1/jobs/{job_id}/cancel")
    stopped = timed(until, lambda: second.logged("job dropped", job=job_id))[0]
    count, crowd = (300, 1) if quick else (5_000, 4)
    pause = longest_pause(crowd)
    rows = [
        ["From a worker's SIGKILL until its job runs again", f"{again:.1f} s"],
        ["From a cancel until the worker has stopped", f"{stopped:.2f} s"],
        ["A trivial job, posted as the only worker begins a long one", f"{past_long:.1f} s"],
        [f"{count:,} jobs from {CLIENTS} clients", soak(cluster, [second], count, 2 if quick else 10)],
        ["The slowest `/readyz` while a book of 500,000 positions is checked", slowest_beside_a_large_book(api)],
        [f"The longest pause in renewing a lease of {LEASE_SECONDS} s, on the largest books", pause],
    ]
    return (
        f"{table(['trial', 'measured'], rows)}\n\nEach is one trial on separate `api` and `worker` "
        "processes, where a death shows only when its lease ends; `serve` sees one at once. The many jobs are small, "
        "have one seed, and run on two workers that are killed with SIGKILL and replaced in turn. The largest books "
        f"run {crowd} at a time, on a worker each."
    )


def soak(cluster, workers, count, kills):
    api, ids = cluster.api, []
    workers += cluster.add_workers(warm=True)

    def client(_):
        with httpx.Client(base_url=api.url, timeout=180, trust_env=False, verify=False) as own:
            for _ in range(count // CLIENTS):
                reply = own.post("/v1/jobs", json=request(), headers={"Prefer": "wait=2"})
                ids.append(reply.raise_for_status().json()["id"])

    start = time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = pool.map(client, range(CLIENTS))
        for kill, place in zip(range(1, kills + 1), cycle((0, 1))):
            until(lambda kill=kill: len(ids) >= count * kill // (kills + 1), 300)
            workers[place].wait_for_output("worker ready")
            workers[place].stop(signal.SIGKILL)
            (workers[place],) = cluster.add_workers(wait=False)
        list(clients)
    jobs = [api.ended(job_id) for job_id in set(ids)]
    seconds, expected = time.perf_counter() - start, numbers(api.run(request()))
    right = sum(job["status"] == "succeeded" and numbers(job["result"]) == expected for job in jobs)
    return (
        f"{right:,} succeeded with the right numbers and {count - right} did not, in {seconds:.0f} s; "
        f"{kills} workers were killed, and {sum(job['workers_lost'] > 0 for job in jobs)} jobs ran again"
    )


def slowest_beside_a_large_book(api):
    body, waits = encoded(largest()), []
    with ThreadPoolExecutor(1) as pool:
        posted = pool.submit(api.client.post, "/v1/jobs", content=body)
        while not posted.done():
            waits.append(timed(api.client.get, "/readyz")[0])
            time.sleep(0.01)
    posted.result().raise_for_status()
    return milliseconds(max(waits))


def longest_pause(workers):
    """The books are at the limits on positions, on the body's size in obligors, and on assets."""
    loan, size = loans(count=1)["obligors"][0], 2_000
    assets = [{"id": name, "spot": 100, "vol": 0.3} for name in ["A", "B", *map(str, range(size - 2))]]
    matrix = [[round(0.9 ** abs(row - column), 6) for column in range(size)] for row in range(size)]
    books = [
        largest(),
        loans() | {"obligors": [loan | {"exposure": 1 + k} for k in range(800_000)], "simulation": {"max_seconds": 5}},
        request(market={"assets": assets, "correlation": matrix}, simulation={"max_seconds": 5}),
    ]
    with fresh_cluster() as cluster:
        redis, longest = cluster.redis.client, 0
        ids = [cluster.api.submit(book) for book in books for _ in range(workers)]
        cluster.add_workers(workers, wait=False, warm=True)
        while redis.zcard("tg:jobs:public:queued") + redis.zcard("tg:leases"):
            for _, end in redis.zrange("tg:leases", 0, 0, withscores=True):
                longest = max(longest, time.time() - (end - LEASE_SECONDS))
            time.sleep(0.05)
        lost = sum(cluster.api.job(job_id)["workers_lost"] for job_id in ids)
    return f"{longest:.1f} s; {lost} leases were lost"
