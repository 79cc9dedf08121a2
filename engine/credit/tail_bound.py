"""Glasserman and Li's bound on the tail given the factors. It says where to sample, and never enters an estimate.

P(L > x | point) ≤ exp(−(θx − ψ(θ))), at the twist θ that moves the mean loss to x. Written as about Φ(−β), the bound
has the *distance* β = ±√(2 (θx − ψ(θ))). The likeliest ways to lose x are then the local minima of |point|² + β₊². The
square root of the least of them is the loss's *reliability index*: P(L > x) ≈ Φ(−index).
"""

from dataclasses import dataclass, replace

import numpy as np

from engine.credit.book import LoanBook
from engine.credit.lgd import cells
from engine.credit.twisting import CAP, ConditionalLoss, conditional
from engine.kernels.jit import Floats, Ints
from engine.sampling.plan import checkpoint

_ROWS, _LARGEST_KEPT = 384, 48  # a larger book is thinned to about this many rows, its largest names among them
_LEAST_NOISE = 0.15  # of an obligor's own, so that the search has slopes to follow
_CELL_VALUES, _FEWEST_CELLS, _MOST_CELLS = 1024, 5, 16  # of a random LGD: rows × cells, within these limits
_MOST_SECTORS, _SCANNED_SECTORS = 64, 10  # rays to search from, and to scan for a first guess
_SAME_SECTOR = 0.9  # the cosine between two rows' loadings
_MIXING_SHARE, _MOST_MIXING_SHARE = 3.0, 0.75  # of a ray, over √dof: the fewer those, the more it explains
_RADII = np.array([0.0, 1.5, 3.0, 4.5, 6.5, 9.0, 13.0, 19.0])  # of the scan; β is nearly linear between them
_FINE_RADII = np.linspace(0.0, _RADII[-1], 191)
_TO_FINE_RADII = np.array([np.interp(_FINE_RADII, _RADII, row) for row in np.eye(len(_RADII))])
_BISECTIONS = 11  # of the log of a loss: to a per cent or two
_NUDGE, _TWIST_TOLERANCE = 1e-4, 0.03
_STIFF = 30.0  # a distance times this leaves next to no room for the obligors' own noise
_DAMPING = (1.0, 1.0, 0.8, 0.8, 0.7, 0.7, 0.6, 0.5, 0.5)  # of the search's steps, which would otherwise oscillate
_LONGEST_STEP, _SETTLED, _TRUSTED_STEP = 2.0, 0.05, 0.5  # a linear β is trusted this far for a step, and for a cost
_NEGLIGIBLE = 23.0  # in the squared index: a factor of 1e5 in probability
_APART = 0.8  # two unit normals nearer than this cover much the same
_FLATTENING = 3.0  # shares go as exp(−cost / this), where probabilities go as exp(−cost / 2), because those are rough
_FEW, _SLIVER = 16, 0.02  # later shifts count for less, so that a crowd of unlikely ones takes few draws
_WIDENINGS, _MOST_STARTS, _WIDER = 4, 256, 1.1  # rounds of search with more sectors, while they add this much breadth
_USUAL_TWIST, _MOST_TWIST = 10.0, 200.0  # θ × the largest loss: for the factors' rate of decay, and against overflow


@dataclass(frozen=True)
class Shifts:
    """The ways to one loss, the likeliest first."""

    points: Floats  # [shift, dimension]
    cost: Floats  # |point|² + β₊²

    @property
    def shares(self) -> Floats:
        """Of the draws."""
        mass = np.exp((self.cost[0] - self.cost) / _FLATTENING) * np.arange(1, len(self.cost) + 1).clip(_FEW) ** -0.5
        return mass / mass.sum()

    @property
    def likely(self) -> Floats:
        """The points that get more than a sliver of the draws."""
        return self.points[self.shares > _SLIVER * self.shares[0]]

    @property
    def breadth(self) -> float:
        """How many shifts as likely as the first they are worth together."""
        return float(np.exp((self.cost[0] - self.cost) / 2).sum())


class TailBound:
    def __init__(self, book: LoanBook) -> None:
        sectors, sector = _sectors(book)
        self.rows, chances = _thinned(book, sector)
        self.book = book.take(self.rows, book.count[self.rows] / chances).softened(_LEAST_NOISE)
        self._cells = cells(int(np.clip(_CELL_VALUES // self.book.rows, _FEWEST_CELLS, _MOST_CELLS)))
        self._starts = _rays(book, sectors)
        rays = _rays(book, sectors[:_SCANNED_SECTORS])
        self._scan = self._law((rays[:, None] * _RADII[:, None]).reshape(-1, book.dimensions))

    def reliability_index(self, x: float, most: float = np.inf) -> float:
        """Of a loss, as far as a few rays show it. One above `most` may be overstated."""
        count = min(int(_RADII.searchsorted(most, "right")) + 1, len(_RADII))
        scan, fine = self._scan, _RADII[count - 1] >= _FINE_RADII
        near = np.flatnonzero(np.arange(len(scan.p)) % len(_RADII) < count)
        law = replace(scan, p=scan.p[near], sizes=scan.sizes[near] if len(scan.sizes) > 1 else scan.sizes)
        distance, _, _ = _distance(law, np.full(len(near), x))
        along = np.maximum(distance.reshape(-1, count) @ _TO_FINE_RADII[:count, fine], 0)
        return float(np.sqrt((_FINE_RADII[fine] ** 2 + along**2).min()))

    def loss_at(self, index: float) -> float:
        """Roughly the largest loss that is no rarer than Φ(−index)."""
        checkpoint()
        low = max(self.book.least_loss / 2, 1e-9 * float(self.book.count * self.book.pd @ self.book.mean_size))
        high, index = self.book.total, max(index, 0.0)
        for _ in range(_BISECTIONS):
            middle = float(np.sqrt(low * high))
            low, high = (middle, high) if self.reliability_index(middle, index) <= index else (low, middle)
        return low

    def glasserman_li_shifts(self, x: float, *, tail_bound: bool = True, large_portfolio: bool = True) -> Shifts:
        """The shifts μ that maximise P(L > x | μ) φ(μ): Glasserman and Li (2005), as in Scott, section 3.5.1.

        `tail_bound` puts the bound for the probability. `large_portfolio` is their constant approximation, the nearest
        points where the mean loss is x, which a few large names can hide from the bound. The search starts from every
        sector's ray, and then from each way found with one more sector suffering too.
        """
        scales = [1.0] * tail_bound + [_STIFF] * large_portfolio
        starts = np.tile(self._starts, (len(scales), 1)) * self.reliability_index(x)
        found = _distinct_shifts(*self._descend(starts, np.repeat(scales, len(self._starts)), x))
        for _ in range(_WIDENINGS):
            if len(found.cost) <= len(scales):
                break
            starts = self._neighbours(found)
            points, cost = self._descend(starts, np.full(len(starts), scales[0]), x)
            known, found = found, _distinct_shifts(np.vstack([found.points, points]), np.append(found.cost, cost))
            if found.breadth < _WIDER * known.breadth and found.cost[0] > known.cost[0] - 1:
                break
        return found

    def _neighbours(self, found: Shifts) -> Floats:
        """Starts that mix a shift with a sector's ray, for losses that need several sectors at once."""
        pairs = np.arange(len(found.cost) * len(self._starts))
        if len(pairs) > _MOST_STARTS:
            pairs = np.random.default_rng(len(pairs)).choice(pairs, _MOST_STARTS, replace=False)
        points, rays = found.points[pairs // len(self._starts)], self._starts[pairs % len(self._starts)]
        radius = np.linalg.norm(points, axis=1, keepdims=True)
        mixed = points + rays * (np.abs(points @ self._starts.T).max(axis=1) - (points * rays).sum(axis=1))[:, None]
        return mixed * radius / np.maximum(np.linalg.norm(mixed, axis=1, keepdims=True), 1e-9)

    def _descend(self, points: Floats, stiffness: Floats, x: float) -> tuple[Floats, Floats]:
        """Local minima and their costs, by the Hasofer-Lind iteration: step to the minimum for a linear β."""
        for damping in _DAMPING:
            checkpoint()
            distance, slope = self._linearised(points, x)
            at_origin = np.maximum(distance - (slope * points).sum(axis=1), 0)
            step = -slope * (at_origin / (stiffness**-2 + (slope**2).sum(axis=1)))[:, None] - points
            length = np.linalg.norm(step, axis=1, keepdims=True)
            points = points + step * damping * _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)
            if length.max() < _SETTLED:
                break
        distance, slope = self._linearised(points, x)
        radius, left = np.linalg.norm(points, axis=1), np.maximum(distance, 0)
        walk = left / np.maximum(np.linalg.norm(slope, axis=1), 1e-9)
        return points, np.minimum(radius**2 + left**2, np.where(walk < _TRUSTED_STEP, (radius + walk) ** 2, np.inf))

    def mean_loss(self, points: Floats) -> Floats:
        """The large-portfolio approximation, E[L | point]."""
        law = self._law(points)
        return (law.p * np.einsum("k,nki->ni", law.chance, law.sizes)) @ law.count

    def lumpiness(self, points: Floats, x: float) -> Floats:
        """log(1 + the relative variance of exp(θL)), which is what is lost by not twisting, at the worst of the points.

        As [2, row]: one obligor's part, and how much of that its random LGD brings.
        """
        law, losses = self._law(points), np.full(len(points), x)
        # Where the mean loss is above x already, the factors' own rate of decay stands in for θ.
        shifted = self.mean_loss(points * (1 + _NUDGE)) - self.mean_loss(points)
        rate = _NUDGE * (points**2).sum(axis=1) / np.maximum(shifted, 1e-9 * x)
        theta = np.maximum(law.twist(losses), np.minimum(rate, _USUAL_TWIST / np.minimum(self.book.size.max(), x)))
        theta = np.minimum(theta, _MOST_TWIST / np.minimum(self.book.size.max(), x))
        cumulants, twisted = law.twisted(theta, losses)
        sizes = theta[:, None, None] * np.minimum(law.sizes, CAP * x)
        of_lgds = twisted * np.log(law.chance @ np.exp(2 * sizes) / (law.chance @ np.exp(sizes)) ** 2)
        return np.array([law.twisted(2 * theta, losses)[0] - 2 * cumulants, of_lgds]).max(axis=1)

    def _law(self, points: Floats) -> ConditionalLoss:
        return conditional(self.book, *self.book.given(self.book.drivers(points)), self._cells)

    def _linearised(self, points: Floats, x: float) -> tuple[Floats, Floats]:
        """β and its gradient −∇ψ / β. Rows add up in ψ, so one nudge of all probits gives every row's derivative."""
        book, losses, drivers = self.book, np.full(len(points), x), self.book.drivers(points)
        probits, systematic = book.given(drivers)
        distance, theta, cumulants = _distance(conditional(book, probits, systematic, self._cells), losses)

        def derivative(probits: Floats, systematic: Floats | None) -> Floats:
            nudged, _ = conditional(book, probits, systematic, self._cells).twisted(theta, losses)
            return (nudged - cumulants) * (book.count / _NUDGE)

        gradient = derivative(probits + _NUDGE, systematic) @ book.probits[2 - book.first_factor :].T
        if book.dof is not None:
            gradient[:, 0] *= (book.drivers(points + _NUDGE)[:, 1] - drivers[:, 1]) / _NUDGE
        if book.lgd is not None and systematic is not None:
            gradient[:, book.first_factor :] += derivative(probits, systematic + _NUDGE) @ book.lgd.loadings.T
        return distance, -gradient / np.copysign(np.maximum(np.abs(distance), 1e-7), distance)[:, None]


def _distance(law: ConditionalLoss, x: Floats) -> tuple[Floats, Floats, Floats]:
    theta = law.twist(x, both_ways=True, tolerance=_TWIST_TOLERANCE)
    cumulants, _ = law.twisted(theta, x)
    return np.copysign(np.sqrt(2 * np.maximum(theta * x - cumulants @ law.count, 0)), theta), theta, cumulants


def _distinct_shifts(points: Floats, cost: Floats) -> Shifts:
    """The likeliest points that lie apart."""
    order = np.argsort(cost, kind="stable")
    points, cost = points[order], cost[order]
    square = (points**2).sum(axis=1)
    near, kept = square + square[:, None] - 2 * points @ points.T < _APART**2, cost - cost[0] < _NEGLIGIBLE
    for i in range(len(cost)):
        if kept[i]:
            kept[i + 1 :] &= ~near[i, i + 1 :]
    return Shifts(points[kept], cost[kept])


def _importance(book: LoanBook) -> Floats:
    return book.count * book.mean_size * np.sqrt(book.pd)


def _sectors(book: LoanBook) -> tuple[Floats, Ints]:
    """Unit directions in which parts of the book suffer, the whole book's first, and the one nearest each row."""
    weight, length = _importance(book), np.linalg.norm(book.loadings, axis=1)
    units = -book.loadings / np.maximum(length, 1e-300)[:, None]
    overall = weight / weight.max() * length @ units
    norm = np.linalg.norm(overall)
    found = [overall / norm if norm > 1e-9 else np.eye(1, len(overall))[0]]
    nearness, sector = np.where(length > 0, units @ found[0], 1.0), np.zeros(book.rows, np.int64)
    claims = length * weight**0.25
    while len(found) < _MOST_SECTORS and nearness.min() < _SAME_SECTOR:
        checkpoint()
        found.append(units[np.argmax(np.where(nearness < _SAME_SECTOR, (1 - nearness) * claims, -1))])
        cosine = units @ found[-1]
        sector[cosine > nearness] = len(found) - 1
        nearness = np.maximum(nearness, cosine)
    return np.array(found), sector


def _rays(book: LoanBook, sectors: Floats) -> Floats:
    """Directions of points. Under the t copula a low mixing variable goes with each sector, and stands alone."""
    if book.dof is None:
        return sectors
    share = min(_MIXING_SHARE / book.dof**0.5, _MOST_MIXING_SHARE)
    mixed = np.column_stack([np.full(len(sectors), -share), sectors * np.sqrt(1 - share**2)])
    return np.vstack([mixed, np.append(0.0, sectors[0]), -np.eye(1, book.dimensions)])


def _thinned(book: LoanBook, sector: Ints) -> tuple[Ints, Floats]:
    """A systematic sample of rows by importance, through sectors and PDs, and the chance that each had."""
    if book.rows <= _ROWS:
        return np.arange(book.rows), np.ones(book.rows)
    checkpoint()
    weight = _importance(book)
    chance = np.clip(weight / weight.sum() * (_ROWS - _LARGEST_KEPT), 1e-12, 1.0)
    chance[np.argpartition(-book.size, _LARGEST_KEPT)[:_LARGEST_KEPT]] = 1.0
    order = np.lexsort((book.pd, sector))
    passed = np.floor(np.cumsum(chance[order]) + 0.5)
    rows = order[np.diff(passed, prepend=0.0) > 0]
    return rows, chance[rows]
