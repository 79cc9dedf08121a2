"""Parts of one sort, such as legs or cash flows, as arrays with an entry for each."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from engine.kernels.jit import Ints


@dataclass(frozen=True)
class Columns:
    row: Ints  # of the book

    def __len__(self) -> int:
        return len(self.row)

    def take(self, these: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[these] for field in fields(self)))

    def in_rows(self, renumbered: Ints) -> Self:
        """Those whose row has a new number that is not negative, under that number."""
        kept = self.take(renumbered[self.row] >= 0)
        return replace(kept, row=renumbered[kept.row])

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def repeated(counts: Ints) -> tuple[Ints, Ints]:
    """Each index as often as its count, and beside it 0, 1, 2 and so on."""
    index = np.arange(len(counts)).repeat(counts)
    return index, np.arange(len(index)) - (np.cumsum(counts) - counts)[index]
