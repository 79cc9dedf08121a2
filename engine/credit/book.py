"""A loan book as arrays.

A *point* holds the standard normals that all obligors share: under the t copula the mixing variable's score, then the
factors Z. Its *drivers* are (1, r, Z), with r = √(χ²/dof). Given those, an obligor's PD is Φ of its *probit*,
(default threshold · r − loadings · Z) / √(1 − |loadings|²): Scott (3.12). That is linear in the drivers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import special

from engine.credit.lgd import LEAST_LGD, RandomLgd, beta_tables
from engine.kernels.jit import Floats, Ints
from engine.kernels.normal import FARTHEST_SCORE
from engine.sampling.mixing import mixing_variable
from engine.sampling.plan import checkpoint
from engine.spec.credit import CreditRequest, Obligor, StudentCopula

LEAST_PD = 1e-100  # SciPy's t quantile fails not far below this
_LEAST_NOISE = 1e-12  # stands in for the zero that loadings of length one leave
_LEAST_IMPORTANCE = 1e-4  # as a share of the largest, so that a small name's own factor is not rounded away
_READ = ("count", "exposure", "pd", "lgd", "loadings")
_BLOCK = 50_000  # rows read between two looks for a cancellation


@dataclass(frozen=True)
class LoanBook:
    """The obligors whose loss is uncertain, with identical rows merged."""

    dof: float | None  # None for the Gaussian copula
    count: Floats
    size: Floats  # the loss on default; with a random LGD, the exposure
    mean_size: Floats  # the same, at the LGD's mean
    pd: Floats
    loadings: Floats  # [row, factor], on the book's principal axes
    probits: Floats  # [driver, row]
    lgd: RandomLgd | None  # None when every LGD is fixed

    @property
    def rows(self) -> int:
        return len(self.count)

    @property
    def first_factor(self) -> int:
        """Where the factors start in a point."""
        return 0 if self.dof is None else 1

    @property
    def dimensions(self) -> int:
        return self.first_factor + self.loadings.shape[1]

    @property
    def total(self) -> float:
        """The loss if everything is lost."""
        return float(self.count @ self.size)

    @property
    def least_loss(self) -> float:
        """The smallest loss above zero."""
        return float(self.size.min() * (1.0 if self.lgd is None else LEAST_LGD))

    def drivers(self, points: Floats) -> Floats:
        ones = np.ones(len(points))
        mixing = ones if self.dof is None else mixing_variable(self.dof).root(points[:, 0])
        return np.column_stack([ones, mixing, points[:, self.first_factor :]])

    def given(self, drivers: Floats) -> tuple[Floats, Floats | None]:
        """[point, row]: the probits, and the factors' part of each random LGD's W."""
        return drivers @ self.probits, None if self.lgd is None else drivers[:, 2:] @ self.lgd.loadings

    def take(self, rows: Ints, count: Floats) -> "LoanBook":
        """Some rows, with new counts."""
        size, mean_size, pd, loadings = (column[rows] for column in (self.size, self.mean_size, self.pd, self.loadings))
        probits, lgd = self.probits.take(rows, axis=1), self.lgd and self.lgd.take(rows)
        return LoanBook(self.dof, count, size, mean_size, pd, loadings, probits, lgd)

    def softened(self, least_noise: float) -> "LoanBook":
        """With some noise in every obligor, so that no default probability is a step."""
        noise = own_noise(self.loadings)
        return replace(self, probits=self.probits * (noise / np.maximum(noise, least_noise)))


@dataclass(frozen=True)
class Ledger:
    """How the request's rows map to a book's."""

    book: LoanBook | None  # None when no loss is uncertain
    certain: Floats  # each request row's loss that is sure to happen
    uncertain: Ints  # the request's rows that are in the book,
    row: Ints  # their rows there,
    share: Floats  # and their shares of those rows' counts
    axes: Floats  # [the request's factor, the book's]


def read_book(request: CreditRequest) -> Ledger:
    terms, loadings, lgd_loadings = _columns(request.obligors)
    count, size, pd, a, _, _ = terms.T
    sure = (pd == 1) & (a == 0)
    certain = np.where(sure, count * size, 0.0)
    uncertain = np.flatnonzero(~sure & (pd > 0) & (size > 1e-100))
    if not len(uncertain):
        return Ledger(None, certain, uncertain, uncertain, np.zeros(0), np.zeros((0, 0)))
    first, row = _distinct([table[uncertain] for table in (terms[:, 1:], loadings, lgd_loadings)])
    kept, merged = uncertain[first], np.bincount(row, count[uncertain]).astype(float)
    dof = request.model.dof if isinstance(request.model, StudentCopula) else None
    book, axes = _assemble(dof, merged, terms[kept], loadings[kept], lgd_loadings[kept])
    return Ledger(book, certain, uncertain, row, count[uncertain] / merged[row], axes)


def _columns(obligors: list[Obligor]) -> tuple[Floats, Floats, Floats]:
    """Each row's (count, size, pd, a, b, correlation) with a = 0 for a fixed LGD, its loadings, and its LGD's."""
    table, loadings, lgd_loadings = np.zeros((len(obligors), 6)), [], []
    for first in range(0, len(obligors), _BLOCK):
        checkpoint()
        fields = [obligor.__dict__ for obligor in obligors[first : first + _BLOCK]]  # quicker than attributes
        count, exposure, pd, lgds, rows = ([terms[name] for terms in fields] for name in _READ)
        part, random = table[first : first + _BLOCK], [i for i, lgd in enumerate(lgds) if type(lgd) is not float]
        betas = [lgds[i].__dict__ for i in random]
        for i in random:
            lgds[i] = 1.0
        part[:, 0], part[:, 1], part[:, 2] = count, np.multiply(exposure, lgds), pd
        part[random, 3:] = np.transpose([[beta[name] for beta in betas] for name in ("a", "b", "correlation")])
        loadings += rows
        lgd_loadings += [beta["loadings"] for beta in betas]
    factors = max(1, max(map(len, chain(loadings, lgd_loadings))))
    of_lgds = np.zeros((len(table), factors if lgd_loadings else 0))
    of_lgds[table[:, 3] > 0] = _padded(lgd_loadings, of_lgds.shape[1])
    return table, _padded(loadings, factors), of_lgds


def _padded(rows: Sequence[Sequence[float]], width: int) -> Floats:
    checkpoint()
    lengths = np.fromiter(map(len, rows), int, len(rows))
    table = np.zeros((len(rows), width))
    table[np.arange(width) < lengths[:, None]] = np.fromiter(chain.from_iterable(rows), float, lengths.sum())
    table /= np.sqrt(np.maximum(np.einsum("ij,ij->i", table, table), 1.0))[:, None]
    return table


def _distinct(tables: list[Floats]) -> tuple[Ints, Ints]:
    """One row of each kind, and every row's kind. Sorting by a hash is far quicker than sorting rows."""
    key = np.zeros(len(tables[0]), np.uint64)
    for bits in chain.from_iterable(table.view(np.uint64).T for table in tables):
        checkpoint()
        key = (key ^ (key >> np.uint64(29)) ^ bits) * np.uint64(0x9E3779B97F4A7C15)
    order = np.argsort(key, kind="stable")
    new = np.append(True, np.diff(key[order]) != 0)
    tied = np.flatnonzero(~new)
    for table in tables:
        new[tied] |= (table[order[tied]] != table[order[tied - 1]]).any(axis=1)
    kind = np.empty(len(key), np.int64)
    kind[order] = np.cumsum(new) - 1
    return order[new], kind


def _assemble(
    dof: float | None, count: Floats, terms: Floats, loadings: Floats, lgd_loadings: Floats
) -> tuple[LoanBook, Floats]:
    _, size, pd, a, b, correlation = np.ascontiguousarray(terms.T)
    random, sure = a > 0, pd == 1
    checkpoint()
    mean_size = size * np.divide(a, a + b, out=np.ones(len(a)), where=random)
    loadings[sure] = 0.0
    axes = _principal_axes(count * mean_size * np.sqrt(pd), [loadings, lgd_loadings] if random.any() else [loadings])
    chances, each = np.unique(np.where(sure, 0.5, np.maximum(pd, LEAST_PD)), return_inverse=True)
    threshold = _default_thresholds(dof, chances)[each]
    noise, loadings = own_noise(loadings), loadings @ axes
    probits = np.ascontiguousarray(np.vstack([FARTHEST_SCORE * sure, threshold, -loadings.T]) / noise)
    lgd = None
    if random.any():
        pairs, inverse = np.unique(a[random] + 1j * b[random], return_inverse=True)
        shape = np.full(len(a), -1)
        shape[random] = inverse
        tables = beta_tables(pairs.real, pairs.imag)
        rotated = np.ascontiguousarray((lgd_loadings @ axes).T)
        lgd = RandomLgd(tables, shape, own_noise(lgd_loadings), correlation, rotated)
    return LoanBook(dof, count, size, mean_size, pd, loadings, probits, lgd), axes


def _default_thresholds(dof: float | None, pd: Floats) -> Floats:
    parts = []
    for first in range(0, len(pd), _BLOCK):
        checkpoint()
        part = pd[first : first + _BLOCK]
        parts.append(special.ndtri(part) if dof is None else special.stdtrit(dof, part))
    return np.concatenate(parts)


def own_noise(loadings: Floats) -> Floats:
    rest = 1 - np.einsum("ij,ij->i", loadings, loadings)
    return np.sqrt(np.where(rest > 1e-14, rest, _LEAST_NOISE**2))


def _principal_axes(importance: Floats, tables: list[Floats]) -> Floats:
    """Orthonormal columns that span the loadings, the most important first. Unused directions are left out."""
    weight = np.maximum(importance / importance.max(), _LEAST_IMPORTANCE)
    values, vectors = np.linalg.eigh(sum((table.T * weight) @ table for table in tables))
    used = max(1, int(np.sum(values > 1e-14 * values[-1])))
    return vectors[:, ::-1][:, :used]


def lattice_step(book: LoanBook, certain: float) -> float:
    """The largest decimal number of which every loss is a multiple, or zero."""
    if book.lgd is not None:
        return 0.0
    sizes = np.append(book.size, certain)
    for decimals in range(10):
        scaled = sizes * 10**decimals
        if (book.total + certain) * 10**decimals > 2**53:
            break
        if (np.abs(scaled - np.rint(scaled)) <= 1e-15 * scaled).all():
            step = math.gcd(*np.rint(scaled).astype(np.int64).tolist()) / 10**decimals
            return step if step > 1e-10 * (book.total + certain) else 0.0
    return 0.0
