"""What every part of a request shares: strict models, bounded numbers, plain text and faults with pointers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, TypeVar

from pydantic import BaseModel, ConfigDict, Field

LARGEST_AMOUNT = 1e15  # keeps products of three amounts, and their squares, far inside a double

Amount = Annotated[float, Field(ge=-LARGEST_AMOUNT, le=LARGEST_AMOUNT)]
Price = Annotated[float, Field(ge=1e-12, le=LARGEST_AMOUNT)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Correlation = Annotated[float, Field(ge=-1, le=1)]
_Entry = TypeVar("_Entry")
FAIL_FAST = Field(fail_fast=True)  # `FailFast()` itself cannot stand in a union, which needs a hash
# Every list in a request is one of these. It stops at its first bad entry, since a million errors would take gigabytes.
Entries = Annotated[list[_Entry], FAIL_FAST]


class Part(BaseModel):
    """A part of a request. Unknown fields, NaN and numbers sent as text are refused."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, serialize_by_alias=True)


@dataclass(frozen=True)
class Fault:
    """One thing wrong with a request: a JSON pointer into it, and how to mend it."""

    pointer: str
    detail: str


class InvalidRequest(ValueError):
    """A request that cannot run, with everything found wrong with it."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = list(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(f"{fault.pointer or '/'}: {fault.detail}" for fault in self.faults)


def one_for_each(pointer: str, what: str, count: int, **lists: Sequence | None) -> Iterator[Fault]:
    for name, entries in lists.items():
        if entries is not None and len(entries) != count:
            yield Fault(f"{pointer}/{name}", f"There are {count} {what} but {len(entries)} {name}: give one for each.")


def same_lengths(**lists: Sequence | None) -> None:
    """The same check for a model's validator, against the first of the lists."""
    what, first = next(iter(lists.items()))
    for fault in one_for_each("", what, len(first or ()), **lists):
        raise ValueError(fault.detail)
