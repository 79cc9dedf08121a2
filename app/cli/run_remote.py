"""One request on a service: post it, wait for it, and cancel it on Ctrl-C."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click
import httpx

from engine.spec import Fault, InvalidRequest, Result

_WAIT = {"Prefer": "wait=1"}  # an answer as soon as the job ends, else its progress each second
_LONGEST_OUTAGE = 60  # seconds. An accepted job outlives a restart of the service, so waiting is worth it.


def run_on_service(
    body: bytes, url: str, api_key: str | None, on_progress: Callable[[float], object]
) -> tuple[Result, str]:
    """The result, and its job's id."""
    headers = {"Authorization": f"Bearer {api_key.strip()}"} if api_key else {}
    if not all(value.isascii() and value.isprintable() for value in headers.values()):
        raise click.UsageError("--api-key: a key holds only printable ASCII characters.")
    try:
        address = httpx.URL(url if "://" in url else f"http://{url}")
        with httpx.Client(base_url=address, headers=headers, timeout=httpx.Timeout(300, connect=10)) as client:
            job = _job(client.post("/v1/jobs", content=body, headers={"Content-Type": "application/json"}))
            job = _wait(client, job, on_progress)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise click.ClickException(f"The service cannot be reached: {error}. Is `tailgauge serve` running?") from None
    if job["status"] != "succeeded":
        reason = job["error"]["message"] if job.get("error") else f"It was {job['status']}."
        raise click.ClickException(f"Job {job['id']} did not succeed. {reason}")
    return Result.model_validate(job["result"]), job["id"]


def _wait(client: httpx.Client, job: dict[str, Any], on_progress: Callable[[float], object]) -> dict[str, Any]:
    path, last_answer = f"/v1/jobs/{job['id']}", time.monotonic()
    try:
        while job["status"] in ("queued", "running"):
            on_progress(job["progress"])
            response = None
            with suppress(httpx.TransportError):
                response = client.get(path, headers=_WAIT, timeout=15)
            if response is not None and response.status_code not in (429, 502, 503, 504):
                job, last_answer = _job(response), time.monotonic()
            elif time.monotonic() - last_answer > _LONGEST_OUTAGE:
                raise click.ClickException(f"The service stopped answering. The job may still end: see {path}.")
            else:
                time.sleep(1)
    except KeyboardInterrupt:
        with suppress(httpx.HTTPError):
            client.post(f"{path}/cancel", timeout=5)
        raise
    return job


def _job(response: httpx.Response) -> dict[str, Any]:
    content = None
    with suppress(ValueError):
        content = response.json()
    if not isinstance(content, dict) or (response.is_success and not {"id", "status"} <= content.keys()):
        raise click.ClickException(f"The answer ({response.status_code}) is not a Tailgauge service's. Check --url.")
    if response.is_success:
        return content
    if response.status_code in (413, 422):
        faults = [Fault(error.get("pointer", ""), error["detail"]) for error in content.get("errors", ())]
        raise InvalidRequest(faults or [Fault("", content.get("detail", ""))])
    advice = " Set --api-key or TAILGAUGE_API_KEY." if response.status_code == 401 else ""
    raise click.ClickException(f"The service answered {response.status_code}. {content.get('detail', '')}{advice}")
