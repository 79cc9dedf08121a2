"""The job routes."""

import asyncio
import logging
import math
import re
from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Header, HTTPException, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field
from redis import RedisError
from starlette.requests import ClientDisconnect

from app.problems import FieldError, unprocessable
from app.service import Service
from engine.spec.what_if import NO_SUCH_JOB
from worker.jobs import Job, JobSummary, Status, StoredJob
from worker.store import KeyReused, QueueFull

LONGEST_WAIT = 600  # seconds

T = TypeVar("T")
JobId = Annotated[str, Path(alias="id")]
Prefer = Annotated[
    list[str] | None,
    Header(description=f"`wait=N` holds the answer until the job ends, for at most N seconds (up to {LONGEST_WAIT})."),
]
IdempotencyKey = Annotated[
    str | None, Header(min_length=1, max_length=255, description="The same key and body again give the same job.")
]
_WAIT = re.compile(r'(?:^|[,;])\s*wait\s*=\s*"?([0-9]+(?:\.[0-9]+)?)', re.IGNORECASE)
_ENDED: dict[int | str, dict[str, Any]] = {200: {"model": Job, "description": "The job, which ended within the wait."}}

log = logging.getLogger("tailgauge.api")
router = APIRouter(prefix="/v1/jobs", tags=["jobs"])


class JobList(BaseModel):
    jobs: list[JobSummary]
    next: str | None = Field(description="The cursor of the next page; null on the last.")


def _caller(request: Request) -> tuple[Service, str]:
    return request.app.state.service, request.state.owner


def _found(value: T | None) -> T:
    if not value:
        raise HTTPException(404, NO_SUCH_JOB)
    return value


def _seconds_to_wait(prefer: list[str] | None) -> float:
    """RFC 7240: a preference that cannot be understood is ignored."""
    found = _WAIT.search(",".join(prefer or ()))
    return min(float(found[1]), LONGEST_WAIT) if found else 0


async def _body(request: Request) -> bytes:
    """`request.body` would keep it for as long as the request waits."""
    return b"".join([chunk async for chunk in request.stream()])


async def _wait(request: Request, job_id: str, seconds: float) -> StoredJob | None:
    """The job when it ends or the time is up. Raises `ClientDisconnect` as soon as nobody is left to tell."""
    service, owner = _caller(request)
    if not seconds:
        return await service.call(service.store.get, owner, job_id)
    waiting, leaving = asyncio.create_task(service.wait(owner, job_id, seconds)), asyncio.create_task(_hang_up(request))
    try:
        done, _ = await asyncio.wait([waiting, leaving], return_when=asyncio.FIRST_COMPLETED)
    finally:
        waiting.cancel()
        leaving.cancel()
    if waiting not in done:
        log.info("client stopped waiting", extra={"job": job_id})
        raise ClientDisconnect
    return waiting.result()


async def _hang_up(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass


def _answer(job: StoredJob, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    headers = (headers or {}) | ({} if job.ended else {"Retry-After": "1"})
    return Response(job.to_json(), status, headers, "application/json")


@router.post("", status_code=202, response_model=Job, responses=_ENDED, response_description="The job, accepted.")
async def submit_job(request: Request, prefer: Prefer = None, idempotency_key: IdempotencyKey = None) -> Response:
    """Check a request, and queue it. A job that is accepted always ends."""
    service, owner = _caller(request)
    try:
        job, replayed = await service.submit(owner, await _body(request), idempotency_key)
    except QueueFull:
        most = request.app.state.settings.max_queue
        detail = f"The queue is at its limit of {most:,} jobs (TAILGAUGE_MAX_QUEUE): try again shortly."
        raise HTTPException(429, detail, {"Retry-After": "5"}) from None
    except KeyReused:
        detail = "This Idempotency-Key was used with another body: use a new key for a new request."
        return unprocessable([FieldError(pointer="", parameter="Idempotency-Key", detail=detail)])
    job_id = job.summary.id
    log.info("job replayed" if replayed else "job accepted", extra={"job": job_id, "kind": job.summary.kind})
    if seconds := _seconds_to_wait(prefer):
        with suppress(RedisError):  # the job is stored, and its owner must learn its id
            job = await _wait(request, job_id, seconds) or job
    location = f"{request.app.state.settings.root_path}/v1/jobs/{job_id}"
    headers = {"Location": location} | ({"Idempotent-Replayed": "true"} if replayed else {})
    return _answer(job, 200 if seconds and job.ended else 202, headers)


@router.get("")
async def list_jobs(
    request: Request,
    status: Status | None = None,
    limit: Annotated[int, Query(ge=1, le=1_000)] = 50,
    cursor: Annotated[str | None, Query(pattern="^[0-9]{1,18}$", description="The last page's `next`.")] = None,
) -> JobList:
    """Newest first, without results."""
    service, owner = _caller(request)
    jobs, next_cursor = await service.call(service.store.page, owner, status, limit, cursor)
    return JobList(jobs=jobs, next=next_cursor)


@router.get("/{id}", response_model=Job)
async def get_job(request: Request, job_id: JobId, prefer: Prefer = None) -> Response:
    """The job, with its result once it has succeeded."""
    return _answer(_found(await _wait(request, job_id, _seconds_to_wait(prefer))))


@router.get("/{id}/request")
async def get_request(request: Request, job_id: JobId) -> Response:
    """The request with its defaults and seed filled in. Posting it again gives the same numbers."""
    service, owner = _caller(request)
    body, simulation = _found(await service.call(service.store.request, owner, job_id))
    return Response(await service.parser.fill_in(body, simulation), media_type="application/json")


@router.get("/{id}/events", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}})
async def follow_job(request: Request, job_id: JobId) -> Response:
    """Server-sent events, each with the job as its data: now, and at every change. The stream ends with the job."""
    service, owner = _caller(request)
    _found(await service.call(service.store.get, owner, job_id))

    async def events() -> AsyncIterator[bytes]:
        last = None
        with suppress(RedisError):
            async with aclosing(service.follow(owner, job_id, math.inf, every_change=True)) as states:
                async for job in states:
                    yield b"data: %b\n\n" % job.to_json() if job and job != last else b": no change\n\n"
                    last = job

    return StreamingResponse(events(), media_type="text/event-stream", headers={"X-Accel-Buffering": "no"})


@router.post("/{id}/cancel", response_model=Job)
async def cancel_job(request: Request, job_id: JobId) -> Response:
    """Stop a job for good. One that has already ended stays as it is."""
    service, owner = _caller(request)
    job = _found(await service.call(service.store.cancel, owner, job_id))
    log.info("cancel asked", extra={"job": job_id, "status": job.summary.status})
    return _answer(job)


@router.delete("/{id}", status_code=204)
async def delete_job(request: Request, job_id: JobId) -> None:
    """Cancel a job, and forget its request, its result and its idempotency key."""
    service, owner = _caller(request)
    _found(await service.call(service.store.delete, owner, job_id))
    log.info("job deleted", extra={"job": job_id})
