"""Fixtures that start the real service, and the one compilation that all tests share."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from tests.services import Api


_COMPILE = """
import engine, engine.spec, engine.{0}
for body in engine.{0}.WARM_UP:
    engine.run(engine.spec.parse_request(body))
"""


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes() -> None:
    """Fill Numba's disk cache, the kinds side by side, so that the test processes do not each compile the same."""
    commands = [[sys.executable, "-c", _COMPILE.format(kind)] for kind in ("market", "credit", "path")]
    for process in list(map(subprocess.Popen, commands)):
        process.wait()


def _folder(stack: ExitStack) -> Path:
    """Shorter than pytest's own, since a socket's path must fit in about 100 bytes."""
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tg-")))


@pytest.fixture
def cleanup() -> Iterator[ExitStack]:
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def folder(cleanup: ExitStack) -> Path:
    return _folder(cleanup)


@pytest.fixture(scope="session")
def service() -> Iterator["Api"]:
    """`tailgauge serve` with one warm worker and no keys. Use its `url`, or its httpx `client`."""
    from tests.services import Api

    with ExitStack() as stack:
        api = Api(_folder(stack), "serve", "--workers=1")
        stack.callback(api.stop)
        api.wait_for_workers()
        yield api


@pytest.fixture
def start_service(cleanup: ExitStack, folder: Path) -> Callable[..., "Api"]:
    """Starts `tailgauge serve` with more flags. Its worker loads each kernel when a job first needs it."""
    from tests.services import Api

    def start(*flags: str, **options: Any) -> Api:
        api = Api(folder, "serve", "--workers=1", "--no-warm-up", *flags, **options)
        cleanup.callback(api.stop)
        return api

    return start
