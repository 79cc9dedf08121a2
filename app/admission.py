"""Parses request bodies without holding up other requests.

Pydantic holds the interpreter's lock for about 15 ms a megabyte. So a large body goes to a process of its own, which
also takes its memory away when it ends; for a smaller one, starting that process would cost more than it saves.
"""

import asyncio
import gc
import json
import sys
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from typing import TypeVar

from starlette.exceptions import HTTPException

from engine.spec import Fault, InvalidRequest, Limits, WhatIfRequest, parse_request
from engine.spec.limits import MEGABYTE
from engine.spec.parsing import check_trades, reopen_request
from engine.spec.what_if import Scope
from worker.store import Admitted

T = TypeVar("T")

_TINY, _SMALL, _LARGE = 4_096, MEGABYTE // 16, 8 * MEGABYTE  # the first is checked sooner than a thread wakes
_LARGE_AT_ONCE = 2
_REFUSED = 3  # the exit status with which a process hands back faults


def _admit(body: bytes, limits: str) -> bytes:
    return Admitted.of(parse_request(body, Limits(**json.loads(limits)))).to_json()


def _fill_in(body: bytes, simulation: str) -> bytes:
    return reopen_request(body, simulation).model_dump_json(exclude_none=True).encode()


def _scope(body: bytes, simulation: str) -> bytes:
    return Scope.of(reopen_request(body, simulation)).model_dump_json().encode()


class Parser:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._small, self._medium = ThreadPoolExecutor(4, "parse-small"), ThreadPoolExecutor(1, "parse-medium")
        self._large = asyncio.Semaphore(_LARGE_AT_ONCE)

    async def admit(self, body: bytes) -> Admitted:
        """Raises `InvalidRequest`."""
        if len(body) <= _LARGE:
            return Admitted.of(await self._in_thread(parse_request, body, self._limits))
        return Admitted.from_json(await self._in_process(_admit, body, json.dumps(asdict(self._limits))))

    async def fill_in(self, body: bytes, simulation: bytes) -> bytes:
        """A stored request with its defaults and seed, as JSON."""
        return await self._on_stored(_fill_in, body, simulation)

    async def scope(self, body: bytes, simulation: bytes) -> Scope:
        """Of a stored request."""
        return await self._in_thread(Scope.model_validate_json, await self._on_stored(_scope, body, simulation))

    async def what_if(self, body: bytes, admitted: Admitted, scope_of: Callable[[str], Awaitable[Scope]]) -> None:
        """Check its trades against the job that it names. Raises `InvalidRequest`."""
        request = admitted.request or await self._in_thread(reopen_request, body, admitted.simulation)
        assert isinstance(request, WhatIfRequest)
        check = partial(check_trades, request, await scope_of(request.job), self._limits)
        if len(body) <= _TINY:
            check()
        else:
            await self._in_thread(lambda _: check(), body)

    async def _on_stored(self, task: Callable[[bytes, str], bytes], body: bytes, simulation: bytes) -> bytes:
        return await (self._in_thread if len(body) <= _LARGE else self._in_process)(task, body, simulation.decode())

    async def _in_thread(self, task: Callable[..., T], body: bytes, *arguments: object) -> T:
        threads = self._small if len(body) <= _SMALL else self._medium
        return await asyncio.get_running_loop().run_in_executor(threads, task, body, *arguments)

    async def _in_process(self, task: Callable[[bytes, str], bytes], body: bytes, argument: str) -> bytes:
        async with self._large:
            command = [sys.executable, "-P", "-m", __name__, task.__name__, argument]
            pipe = asyncio.subprocess.PIPE
            process = await asyncio.create_subprocess_exec(
                *command, stdin=pipe, stdout=pipe, stderr=asyncio.subprocess.DEVNULL
            )
            output, _ = await process.communicate(body)
        if process.returncode == _REFUSED:
            raise InvalidRequest(Fault(*fault) for fault in json.loads(output))
        if process.returncode:
            raise HTTPException(413, "Reading this book failed, most likely for lack of memory: send a smaller one.")
        return output


def _main(task: str, argument: str) -> None:
    gc.disable()
    try:
        output = {"_admit": _admit, "_fill_in": _fill_in, "_scope": _scope}[task](sys.stdin.buffer.read(), argument)
    except InvalidRequest as error:
        print(json.dumps([[fault.pointer, fault.detail] for fault in error.faults]))
        sys.exit(_REFUSED)
    sys.stdout.buffer.write(output)


if __name__ == "__main__":
    _main(*sys.argv[1:])
