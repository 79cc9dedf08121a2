"""The service on real processes: what workers add, what a job pays, what faults cost, and what Redis carries."""

import json
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import cycle
from pathlib import Path

import httpx
from rq import Queue
from rq.serializers import JSONSerializer

from benchmarks.desk import option_book
from benchmarks.report import figure, table
from tests.jobs import endless, largest, loans, numbers, request, with_samples
from tests.services import TAILGAUGE, Cluster, environment, until
from worker.recovery import LEASE_SECONDS

TRIVIAL = request(
    market={"assets": [{"id": "A", "spot": 100, "vol": 0.3}]},
    positions=[{"type": "stock", "asset": "A", "quantity": 1}],
    measures={"thresholds": [5]},
    simulation={"method": "crude", "samples": 1_000, "seed": 1},
)
CLIENTS = 50
# What one Redis is allowed in the capacity sum: half of its one thread, and half of a 1 Gbit/s link.
CPU_SHARE, BYTES_A_SECOND = 0.5, 62.5e6


def measure(quick):
    sections = {}
    for key, section in [("scaling", scaling), ("latency", latency), ("faults", faults), ("capacity", capacity)]:
        with fresh_cluster() as cluster:
            sections[f"service-{key}"] = section(cluster, quick)
    return sections


@contextmanager
def fresh_cluster():
    with ExitStack() as cleanup:
        yield Cluster(Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="tg-"))), cleanup)


def timed(action, *arguments):
    start = time.perf_counter()
    value = action(*arguments)
    return time.perf_counter() - start, value


def answer(api, body):
    """The result, in one call."""
    job = api.client.post("/v1/jobs", content=body, headers={"Prefer": "wait=170"}).json()
    assert job["status"] == "succeeded", job
    return job["result"]


def encoded(book):
    return json.dumps(book).encode()


def lasting(api, seconds):
    """A body that takes one worker about that long."""
    trial = min(api.run(with_samples(200_000))["run"]["seconds"] for _ in range(3))
    return encoded(with_samples(round(200_000 * seconds / trial)))


def desk_body():
    return encoded(option_book("directional", "normal") | {"simulation": {"relative_error": 0.001, "seed": 1}})


def answer_all(api, body, count, clients=4):
    with ThreadPoolExecutor(clients) as pool:
        return list(pool.map(answer, [api] * count, [body] * count))


def scaling(cluster, quick):
    api, count, seconds, results = cluster.api, 10 if quick else 60, [], []
    cluster.add_workers(warm=True)
    long, short = lasting(api, 3 if quick else 15), lasting(api, 0.2)
    for more in (0, 1):
        cluster.add_workers(more, warm=True)
        one, result = timed(answer, api, long)
        seconds.append((one, timed(answer_all, api, short, count)[0]))
        results.append(numbers(result))
    assert results[0] == results[1], "The numbers changed with the number of workers."
    names = ["One long job", f"{count} jobs of about 0.2 s"]
    rows = [
        [name, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}"]
        for name, one, two in zip(names, *seconds, strict=True)
    ]
    return (
        f"{table(['work', 'one single-threaded worker', 'two', 'speed-up'], rows)}\n\n"
        "Time from the first post to the last answer, with four clients for the short jobs. The API, Redis and the "
        "clients share the machine with the workers. The long job's numbers are checked to be the same both times. "
        f"With no service, two separate runs at once do {ceiling(lasting(api, 1 if quick else 4)):.2f} times the work "
        "of one: that is the most that this machine's cores allow."
    )


def ceiling(body):
    def seconds(_):
        printed = subprocess.check_output([*TAILGAUGE, "run", "--threads=1", "--json"], input=body, env=environment())
        return json.loads(printed)["run"]["seconds"]

    alone = seconds(0)
    with ThreadPoolExecutor(2) as pool:
        return sum(alone / beside for beside in pool.map(seconds, range(2)))


def latency(cluster, quick):
    api, count, rows = cluster.api, 30 if quick else 300, []
    cluster.add_workers(warm=True)
    with bare_rq(cluster.redis) as no_op:
        for sync, name in [("no", "not synced"), ("always", "synced to disk, as shipped")]:
            cluster.redis.client.config_set("appendfsync", sync)
            pairs = [(timed(no_op)[0], timed(answer, api, encoded(TRIVIAL))[0]) for _ in range(count)]
            bare, ours = map(statistics.median, zip(*pairs, strict=True))
            rows.append([name, milliseconds(bare), milliseconds(ours), f"{ours / bare:.1f}"])
    body = desk_body()
    runs = [timed(answer, api, body) for _ in range(3 if quick else 15)]
    whole = statistics.median(seconds for seconds, _ in runs)
    outside = statistics.median(seconds - result["run"]["seconds"] for seconds, result in runs)
    header = ["Redis's writes", "bare RQ no-op", "trivial job over HTTP with `Prefer: wait`", "ratio"]
    return (
        f"{table(header, rows)}\n\nA {len(body) / 1e6:.1f} MB book of 10,000 options takes {milliseconds(whole)} on "
        f"one single-threaded worker, of which {milliseconds(outside)} are outside the engine. All are medians."
    )


@contextmanager
def bare_rq(redis):
    """A function that queues a no-op for RQ's own fastest worker, and blocks until its result is there."""
    queue = Queue("bare", connection=redis.client, serializer=JSONSerializer)
    flags = ["--url", redis.url, "--worker-class", "rq.worker.SimpleWorker", "--serializer", "json", "--quiet"]
    with subprocess.Popen([Path(sys.executable).with_name("rq"), "worker", *flags, "bare"]) as worker:
        try:
            yield lambda: queue.enqueue("os.getpid").latest_result(timeout=60).return_value
        finally:
            worker.kill()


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


def capacity(cluster, quick):
    api, rows, count = cluster.api, [], 6 if quick else 50
    cluster.add_workers(warm=True)
    loads = [
        ("A small book, 0.2 s", lasting(api, 0.2), count),
        ("10,000 options", desk_body(), count),
        ("A long job, shared by two", lasting(api, 3 if quick else 10), 1),
    ]
    cluster.add_workers(warm=True)
    for name, body, jobs in loads:
        before = redis_counters(cluster.redis.client)
        seconds, _ = timed(answer_all, api, body, jobs)
        after = redis_counters(cluster.redis.client)
        commands, moved, kept, cpu = ((late - early) / jobs for early, late in zip(before, after, strict=True))
        work = 2 * seconds / jobs
        workers = min(CPU_SHARE * work / cpu, BYTES_A_SECOND * work / moved)
        amounts = [figure(commands), f"{figure(moved / 1e3)} kB", f"{figure(kept / 1e3)} kB", milliseconds(cpu)]
        rows.append([name, f"{figure(work, 2)} s", *amounts, figure(workers, 2)])
    header = [
        "each job",
        "workers' time",
        "Redis commands",
        "bytes moved",
        "bytes kept",
        "Redis CPU",
        "workers carried",
    ]
    return (
        f"{table(header, rows)}\n\nCommands include those inside scripts, heartbeats and waiting clients' reads. "
        "Workers carried is the workers' time for a job divided by the larger of twice its Redis CPU and its bytes "
        "moved at 62.5 MB/s: that keeps Redis's thread, and a 1 Gbit/s link, half idle. It is extrapolated from two "
        "busy workers on one machine, and assumes a disk that keeps up with the bytes kept."
    )


def redis_counters(redis):
    kept = sum(redis.memory_usage(key) or 0 for pattern in ("tg:job*", "tg:body:*") for key in redis.keys(pattern))
    facts = redis.info("everything")
    commands = facts["total_commands_processed"] - facts.get("cmdstat_memory|usage", {}).get("calls", 0)
    moved = facts["total_net_input_bytes"] + facts["total_net_output_bytes"]
    return commands, moved, kept, facts["used_cpu_sys"] + facts["used_cpu_user"]


def milliseconds(seconds):
    return f"{figure(seconds * 1e3)} ms"
