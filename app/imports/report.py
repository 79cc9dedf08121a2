"""What an import tells its user: faults that stop it, and warnings about what it assumed."""

from collections.abc import Iterable
from itertools import islice
from typing import NoReturn

from engine.spec import Fault, InvalidRequest
from engine.spec.result import Notice

_MOST_FAULTS = 20


def refuse(detail: str) -> NoReturn:
    """Stop at a fault of the whole file. A CSV body has no JSON pointers, so the detail says where."""
    raise InvalidRequest([Fault("", detail)])


def quoted(text: str) -> str:
    """A user's text, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[object], most: int = 12) -> str:
    items = iter(names)
    shown = ", ".join(str(name)[:80] for name in islice(items, most))
    rest = sum(1 for _ in items)
    return f"{shown} and {rest:,} more" if rest else shown


class Report:
    """Gathers the faults of several cells, so that one attempt shows more than one."""

    def __init__(self) -> None:
        self.warnings: list[Notice] = []
        self._faults: list[Fault] = []

    def warn(self, code: str, message: str) -> None:
        self.warnings.append(Notice(code=code, message=message))

    def fault(self, row: int, column: str | None, cause: str) -> None:
        place = f"Row {row}" if column is None else f"Row {row}, column {quoted(column)}"
        self._faults.append(Fault("", f"{place}: {cause}"))
        if len(self._faults) == _MOST_FAULTS:
            self.check()

    def stop(self, row: int, column: str | None, cause: str) -> NoReturn:
        self.fault(row, column, cause)
        raise InvalidRequest(self._faults)

    def check(self) -> None:
        if self._faults:
            raise InvalidRequest(self._faults)
