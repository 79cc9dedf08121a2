"""The store's scripts on a real Redis: any order of steps against a model, and the stored format."""

import json
import threading
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import Bundle, RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from engine.spec import InvalidRequest, Limits, Result, parse_request
from engine.spec.parsing import reopen_request
from tests.jobs import request
from tests.worker.steps import ADMITTED, all_workers_die, result_marked, run_what_waits, store_on, take
from worker.attempt import Attempt
from worker.bodies import pack
from worker.connection import Connection
from worker.jobs import FORMAT, STATUSES, UnknownFormat

FORMAT_1 = Path(__file__).parent / "format_1"
IDLE_WORKERS = "rq:workers:tailgauge"


@pytest.fixture
def link(start_redis) -> Connection:
    return Connection(start_redis("--appendonly", "no").url)


def test_whatever_happens_every_job_ends_once(link):
    store, stopping = store_on(link), threading.Event()

    class Jobs(RuleBasedStateMachine):
        jobs, attempts = Bundle("jobs"), Bundle("attempts")

        def __init__(self):
            super().__init__()
            link.redis.flushall()
            self.ends = {}

        @rule(target=jobs)
        def submit(self):
            job_id = store.submit("me", b"{}", ADMITTED)[0].summary.id
            self.ends[job_id] = None
            return job_id

        @rule(target=jobs, step=st.sampled_from(["waits", "is taken", "is given up", "expires"]))
        def submit_after_a_preview(self, step):
            link.redis.sadd(IDLE_WORKERS, *range(100))
            preview = store.preview(b"{}", Limits())
            link.redis.delete(IDLE_WORKERS)
            if preview and step in ("is taken", "is given up"):
                assert take(link)[0] == preview
                link.call("give_verdict", preview, ADMITTED.to_json())
                if step == "is given up":
                    assert not link.call("claim", preview, link.new.name, "w", 1, 0, 3, 0)
            if preview and step == "expires":
                link.redis.delete(f"tg:body:{preview}", f"rq:job:{preview}")
            job_id = store.submit("me", b"{}", ADMITTED, None, preview)[0].summary.id
            store.withdraw(preview or job_id)
            assert not link.redis.keys("tg:verdict:*")
            assert (store.request("me", job_id)[0], link.redis.ttl(f"tg:body:{job_id}")) == (b"{}", -1)
            self.ends[job_id] = None
            return job_id

        @rule(target=attempts, trial=st.booleans(), dies_first=st.booleans())
        def claim(self, trial, dies_first):
            taken = take(link)
            return Attempt.claim(link, *taken, "w", trial=trial) if taken and not dies_first else None

        @rule(attempt=attempts, step=st.sampled_from(["succeed", "fail", "hand_back", "defer", "renew"]))
        def go_on(self, attempt, step):
            if attempt:
                attempt.too_long = step == "defer"
                {
                    "succeed": lambda: attempt.succeed(result_marked(attempt.lease), stopping),
                    "fail": lambda: attempt.fail(MemoryError(), stopping),
                    "renew": lambda: attempt.renew(link),
                }.get(step, lambda: attempt.hand_back(stopping))()

        @rule(job_id=jobs)
        def cancel(self, job_id):
            store.cancel("me", job_id)

        @rule(job_id=jobs)
        def delete(self, job_id):
            assert store.delete("me", job_id) == (job_id in self.ends)
            self.ends.pop(job_id, None)

        @rule()
        def workers_die(self):
            all_workers_die(link)

        @invariant()
        def an_end_is_final_and_the_lists_agree(self):
            jobs = {job_id: store.get("me", job_id) for job_id in self.ends}
            for job_id, job in jobs.items():
                assert self.ends[job_id] in (None, job)
                self.ends[job_id] = job if job.ended else None
            for status in STATUSES:
                wanted = [job.summary for job in jobs.values() if job.summary.status == status]
                assert store.page("me", status, 100, None) == (wanted[::-1], None)

        def teardown(self):
            run_what_waits(link)
            assert all(store.get("me", job_id).ended for job_id in self.ends)
            assert [key for key in link.redis.scan_iter() if link.redis.ttl(key) < 0] == []

    run_state_machine_as_test(
        Jobs, settings=settings(derandomize=True, max_examples=25, stateful_step_count=30, deadline=None)
    )


def test_a_preview_has_a_verdict_only_from_a_worker_that_took_it_and_found_it_valid(link):
    store = store_on(link)
    link.redis.sadd(IDLE_WORKERS, "w")
    for given, expected in [(ADMITTED.to_json(), ADMITTED.simulation), (b"", None), (None, None)]:
        preview = store.preview(b"{}", Limits())
        assert store.verdict(preview) is None
        take(link)
        if given is not None:  # or else the worker dies
            link.call("give_verdict", preview, given)
        assert getattr(store.verdict(preview), "simulation", None) == expected


def test_a_page_passes_over_expired_jobs(link):
    store = store_on(link)
    ids = [store.submit("me", b"{}", ADMITTED)[0].summary.id for _ in range(6)]
    link.redis.delete(*(f"tg:job:{job_id}" for job_id in ids[2:5]))
    page, cursor = store.page("me", None, 2, None)
    assert [job.id for job in page] == [ids[5], ids[1]]
    page, cursor = store.page("me", None, 2, cursor)
    assert ([job.id for job in page], cursor) == ([ids[0]], None)


def test_a_body_is_stored_compressed_and_comes_back_as_it_was_sent(link):
    store, body = store_on(link), json.dumps(request(label="é")).encode("utf-16")
    job_id = store.submit("me", body, ADMITTED)[0].summary.id
    assert link.redis.strlen(f"tg:body:{job_id}") < len(body) / 5
    assert (store.request("me", job_id).body, store.request("another", job_id)) == (body, None)

    link.redis.set(f"tg:body:{job_id}", pack(body + b" "))
    with pytest.raises(InvalidRequest, match="damaged"):  # by the size that it claims, before it is unpacked
        store.request("me", job_id)


def test_a_job_of_format_1_opens(link):
    """The files are as release 0.1.0 wrote them. They must never be changed."""
    record, job, filled_in = (json.loads((FORMAT_1 / f"{n}.json").read_text()) for n in ("record", "job", "request"))
    link.redis.hset(f"tg:job:{job['id']}", mapping=record)
    link.redis.set(f"tg:body:{job['id']}", (FORMAT_1 / "body.json").read_bytes())
    store = store_on(link)
    opened = json.loads(store.get("public", job["id"]).to_json())
    assert job.items() <= opened.items()
    assert Result.model_validate(opened["result"]).risk[0].level == 0.975
    link.redis.zadd("tg:jobs:public:succeeded", {job["id"]: record["created_at"]})
    [listed], _ = store.page("public", None, 10, None)
    assert listed.headline.value == opened["headline"]["value"] == job["result"]["risk"][0]["var"]["value"]
    reopened = reopen_request(*store.request("public", job["id"]))
    assert reopened.model_dump() == parse_request(filled_in).model_dump()

    link.redis.hset(f"tg:job:{job['id']}", "format", FORMAT + 1)
    with pytest.raises(UnknownFormat):
        store.get("public", job["id"])
