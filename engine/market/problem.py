"""A market request as a loss that is a function of standard random inputs."""

import numpy as np

from engine.kernels.jit import Floats
from engine.market.book import Book
from engine.market.ladder import build_ladder
from engine.market.shocks import Shocks
from engine.measures.grid import Support
from engine.spec import MarketRequest

_VALUES_AT_ONCE = 1 << 17  # [assets, scenarios] blocks of this size stay in the cache
_FAR_PRICES = np.append(0.0, np.logspace(-7, 7, 15))  # over spot


class MarketProblem:
    """The inputs z [m, factors] are spherical: see `engine.market.shocks`."""

    def __init__(self, request: MarketRequest) -> None:
        self.request = request
        self.book = Book(request)
        sizes = self.book.sizes
        self.size = float(sizes.sum())
        self.shocks = Shocks(request, moving=sizes > 0)
        self.factors = self.shocks.root.shape[1]
        self.revaluation = request.simulation.revaluation or "full"
        # The fit's own error estimate is some ten times its true error.
        self.ladder = build_ladder(self.book, self.shocks, min((request.simulation.relative_error or 1e-4) / 50, 1e-4))
        self.low, self.high = self._bounds()

    def support(self, deviation: float) -> Support:
        """What `grid_from_pilot` needs, given a rough standard deviation of the loss."""
        return Support(deviation, self.low, self.high, self.size)

    @property
    def seconds_per_loss(self) -> float:
        """A rough cost of `loss` for one scenario, for sizing batches."""
        assets = len(self.book.spots)
        pricing = 4e-9 * self.book.parts + 1e-8 * assets if self.revaluation == "full" else 3e-9 * assets
        return 5e-8 + pricing + 4e-11 * assets * self.factors

    def loss(self, z: Floats) -> Floats:
        """The loss in each scenario, by the request's revaluation."""
        return self._in_blocks(z, self.revaluation)

    def full_loss(self, z: Floats) -> Floats:
        return self._in_blocks(z, "full")

    def ladder_loss(self, z: Floats) -> Floats:
        return self._in_blocks(z, "ladder")

    def loss_of_variates(self, variates: Floats, revaluation: str | None = None) -> Floats:
        """The loss in the scenarios `variates` [assets, m], which are `shocks.root` · z."""
        if (revaluation or self.revaluation) == "ladder":
            return self.ladder.loss(variates)
        return self.book.losses(self.shocks.prices(variates)).sum(axis=0)

    @property
    def block(self) -> int:
        """How many scenarios to revalue at once."""
        return min(max(_VALUES_AT_ONCE // len(self.book.spots) // 64 * 64, 256), 4096)

    def _in_blocks(self, z: Floats, revaluation: str) -> Floats:
        out, block = np.empty(len(z)), self.block
        for start in range(0, len(z), block):
            out[start : start + block] = self.loss_of_variates(
                self.shocks.root @ z[start : start + block].T, revaluation
            )
        return out

    def _bounds(self) -> tuple[float, float]:
        """Bounds on the loss, from each asset's extremes over all the prices that it can reach."""
        low, high = self.ladder.extremes()
        relative = np.where(self.shocks.moving[:, None], np.minimum(_FAR_PRICES, self.shocks.cap), 1.0)
        far = self.book.losses(self.book.spots[:, None] * relative)
        # Offsetting positions leave rounding errors, which grow with the price.
        steady = np.abs(far - far[:, :1]) <= 1e-14 * self.book.sizes[:, None] * np.maximum(relative, 1)
        far = np.where(steady, far[:, :1], far)
        growing = np.abs(far[:, -1] - far[:, -2]) > 2 * np.abs(far[:, -2] - far[:, -3])
        far[:, -1] = np.where(growing, np.copysign(np.inf, far[:, -1] - far[:, -2]), far[:, -1])
        return float(np.minimum(low, far.min(axis=1)).sum()), float(np.maximum(high, far.max(axis=1)).sum())
