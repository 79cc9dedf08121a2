"""Series that share their dates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from engine.fitting.returns import Floats

Dates = NDArray[np.datetime64]


@dataclass(frozen=True)
class History:
    dates: Dates  # rising
    names: list[str]
    levels: Floats  # dates by series, NaN where missing

    @property
    def known(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.levels)

    @property
    def last(self) -> Floats:
        return self.carried().levels[-1]

    def gaps(self, unit: str = "") -> list[str]:
        """For a warning: each series that lacks some dates, with their number."""
        missing = (~self.known).sum(axis=0).tolist()
        return [f"{name} ({count:,}{unit})" for name, count in zip(self.names, missing, strict=True) if count]

    def on(self, days: NDArray | np.bool_ | slice) -> "History":
        return History(self.dates[days], self.names, self.levels[days])

    def of(self, names: list[str]) -> "History":
        index = {name: j for j, name in enumerate(self.names)}
        return History(self.dates, names, self.levels[:, [index[name] for name in names]])

    def carried(self) -> "History":
        """With each gap filled by the last level before it."""
        rows = np.maximum.accumulate(np.where(self.known, np.arange(len(self.dates))[:, None], 0), axis=0)
        return History(self.dates, self.names, np.take_along_axis(self.levels, rows, axis=0))
