"""The service on real processes: what workers add, what a job pays, and what Redis carries."""

import json
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from rq import Queue
from rq.serializers import JSONSerializer

from benchmarks.desk import option_book
from benchmarks.report import figure, milliseconds, table
from benchmarks.round_trip import TRIVIAL, answer, encoded, fresh_cluster, timed
from tests.jobs import numbers, with_samples
from tests.services import TAILGAUGE, environment

# What one Redis is allowed in the capacity sum: half of its one thread, and half of a 1 Gbit/s link.
CPU_SHARE, BYTES_A_SECOND = 0.5, 62.5e6


def measure(quick):
    sections = {}
    for key, section in [("scaling", scaling), ("latency", latency), ("capacity", capacity)]:
        with fresh_cluster() as cluster:
            sections[f"service-{key}"] = section(cluster, quick)
    return sections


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
    keys = redis.keys("tg:job*") + redis.keys("tg:body:*")
    kept = sum(redis.memory_usage(key, samples=0) or 0 for key in keys)  # by default Redis scales up from five fields
    facts = redis.info("everything")
    commands = facts["total_commands_processed"] - facts.get("cmdstat_memory|usage", {}).get("calls", 0)
    moved = facts["total_net_input_bytes"] + facts["total_net_output_bytes"]
    return commands, moved, kept, facts["used_cpu_sys"] + facts["used_cpu_user"]
