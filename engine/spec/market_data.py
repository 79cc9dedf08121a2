"""Today's market: its assets, factors and curves, and how they refer to each other."""

from collections.abc import Iterator, Mapping
from datetime import date

from pydantic import Field

from engine.spec.base import Correlation, Entries, Fault, Name, Part, Price
from engine.spec.common import repeated_ids
from engine.spec.correlation import Loadings, RoundedCorrelation
from engine.spec.factors import Curve, Factor
from engine.spec.marginals import Marginal
from engine.spec.positions import Rate, Volatility

DAYS_PER_YEAR = 365
_MOST_CURVES = 1_000
_LONGEST_CHAIN = 8  # of curves on their bases, or of currencies priced in each other: markets have two or three


class Asset(Part):
    id: Name
    spot: Price
    vol: Volatility
    dividend_yield: Rate = 0
    marginal: Marginal | None = Field(None, description="For the copula model; normal when absent.")
    vol_factor: Name | None = Field(None, description="The implied_vol factor that moves its options' volatilities.")
    curve: Name | None = Field(None, description="For its options, futures and forwards; market.rate when absent.")
    currency: Name | None = Field(None, description="The asset that converts its price; the market's when absent.")


class Market(Part):
    currency: Name | None = Field(None, description="The currency of the results.")
    rate: Rate = 0
    as_of: date | None = Field(None, description="Today's date, for times given as dates.")
    assets: Entries[Asset] = Field(default_factory=list)
    factors: Entries[Factor] = Field(default_factory=list)
    curves: Entries[Curve] = Field(default_factory=list, max_length=_MOST_CURVES)
    correlation: Correlation | Entries[Entries[RoundedCorrelation]] | Loadings | None = Field(
        None, description="One number for every pair, or a matrix or loadings for the assets and then the factors."
    )
    repair_correlation: bool = Field(False, description="Use the nearest correlation matrix instead of refusing.")

    @property
    def all_factors(self) -> list[Asset | Factor]:
        """The assets and then the factors: the order of the correlation, and of every array of variates."""
        return [*self.assets, *self.factors]

    @property
    def bases(self) -> dict[str, str | None]:
        """Each curve's base, for `chain`."""
        return {curve.id: curve.base for curve in self.curves}

    @property
    def priced_in(self) -> dict[str, str | None]:
        """Each asset's currency, for `chain`. It is None for the market's own."""
        return {asset.id: None if asset.currency == self.currency else asset.currency for asset in self.assets}

    def years_to(self, expiry: float | date) -> float:
        if not isinstance(expiry, date):
            return expiry
        assert self.as_of is not None
        return (expiry - self.as_of).days / DAYS_PER_YEAR

    def pointer_to(self, factor: int) -> str:
        """For a place in `all_factors`."""
        assets = len(self.assets)
        return f"/market/assets/{factor}" if factor < assets else f"/market/factors/{factor - assets}"


class References:
    """The ids that a market defines, and what is wrong with a use of one. A `fixed` market is that of another job."""

    def __init__(self, market: Market, *, fixed: bool = False) -> None:
        self._market, self._whose = market, "The job's " * fixed
        self._mend = ", and run the book again" * fixed
        self.assets, self._curves = {asset.id for asset in market.assets}, {curve.id for curve in market.curves}
        self._factor_types = {factor.id: factor.type for factor in market.factors}

    def asset(self, pointer: str, name: str) -> Iterator[Fault]:
        if name not in self.assets:
            yield Fault(pointer, f"{self._whose}market.assets has no asset {name!r}: add it there{self._mend}.")

    def curve(self, pointer: str, name: str | None) -> Iterator[Fault]:
        if name is not None and name not in self._curves:
            yield Fault(pointer, f"{self._whose}market.curves has no curve {name!r}: add it there{self._mend}.")

    def currency(self, pointer: str, name: str | None) -> Iterator[Fault]:
        if name not in (None, home := self._market.currency) and name not in self.assets:
            mend = f"add an asset with the id {name!r}, whose spot is the price of one {name}"
            mend += f" in {home}" if home else f", or set market.currency to {name!r} if the results are in it"
            yield Fault(pointer, f"There is no exchange rate for {name!r}: {mend}{self._mend}.")

    def factor(self, pointer: str, name: str | None, wanted: str) -> Iterator[Fault]:
        if name is None or (found := self._factor_types.get(name)) == wanted:
            return
        if found is None:
            yield Fault(pointer, f"market.factors has no factor {name!r}: add it there, with the type {wanted}.")
        else:
            yield Fault(pointer, f"The factor {name!r} has the type {found}: name one of the type {wanted}.")

    def faults(self) -> Iterator[Fault]:
        """Those within the market itself."""
        market = self._market
        yield from repeated_ids([each.id for each in market.all_factors], market.pointer_to)
        yield from repeated_ids([curve.id for curve in market.curves], "/market/curves/{}".format)
        for i, asset in enumerate(market.assets):
            if asset.vol_factor or asset.curve or asset.currency:
                yield from self.factor(f"/market/assets/{i}/vol_factor", asset.vol_factor, "implied_vol")
                yield from self.curve(f"/market/assets/{i}/curve", asset.curve)
                yield from self.currency(f"/market/assets/{i}/currency", asset.currency)
        for i, curve in enumerate(market.curves):
            yield from self.curve(f"/market/curves/{i}/base", curve.base)
            yield from self.currency(f"/market/curves/{i}/currency", curve.currency)
            for j, name in enumerate(curve.factors or []):
                yield from self.factor(f"/market/curves/{i}/factors/{j}", name, "rate")
        yield from _chain_faults("/market/curves/{}/base", "bases", market.bases)
        yield from _chain_faults("/market/assets/{}/currency", "currencies", market.priced_in)


def chain(first: str | None, following: Mapping[str, str | None]) -> list[str]:
    """`first` and all that it leads to, up to the first repeat or one link past the limit."""
    links: list[str] = []
    while first is not None and first in following and len(set(links)) == len(links) <= _LONGEST_CHAIN:
        links.append(first)
        first = following[first]
    return links


def _chain_faults(pointer: str, what: str, following: Mapping[str, str | None]) -> Iterator[Fault]:
    for i, (name, after) in enumerate(following.items()):
        if after is None:
            continue
        links = chain(name, following)
        if name in links[1:]:
            detail = f"The {what} go round in a circle, {' → '.join(links)}: leave one of them out."
            yield Fault(pointer.format(i), detail)
        elif len(set(links)) > _LONGEST_CHAIN:
            yield Fault(pointer.format(i), f"This starts a chain of over {_LONGEST_CHAIN} {what}: shorten it.")
