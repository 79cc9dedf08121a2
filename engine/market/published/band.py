"""Pupashenko's special strata (section 4.3) and truncated density (section 4.4).

Below a level y of the guide the loss hardly ever reaches the tail, and above a level z it nearly always does. The
thesis takes "hardly ever" for never and samples only the band between. Here both outer strata are sampled too, so
wrong levels cost variance and cause no bias.
"""

import math
from collections.abc import Iterator

import numpy as np

from engine.kernels.jit import Floats
from engine.market.published import aims, fits
from engine.market.published.errors import Watch
from engine.market.published.layouts import Forecast, Layout
from engine.market.published.proposal import Draws, Proposal
from engine.market.published.strata import Strata, Whole
from engine.market.published.tuning import Tuning
from engine.sampling.plan import checkpoint

_PROBE = 0.012  # of the budget, for each of two more looks at the real loss
_LOWEST = 20  # scenarios whose spacing shows how fast the tail thins out at low values of the guide
_MARGIN = 5.0  # y lies this many of their mean gaps below the highest of them
_LEAST_SHARES = np.array([0.08, 0.3, 0.05])  # below, within and above the band
_UPPER_PARTS = (0.85, 0.75, 0.65, 0.55, 0.45, 0.35, 0.25, 0.15, 0.08, 0.03)  # of P(Q > y), above the candidates for z
_WIDENING = 1.3  # of a spread, from the plain fit to the truncated one
_LAST_RESORT = 3.0  # the model itself replaces a proposal only if that has this many times its variance
_EXCESS_EMPHASIS = 0.1  # the thesis's allocation serves probabilities; this much is given to conditional excesses


def band(tuning: Tuning, proposal: Proposal) -> Strata:
    return _around(tuning, proposal, proposal, _lower_level(tuning, proposal), upper=True)


def floor(tuning: Tuning, proposal: Proposal) -> Strata:
    return _around(tuning, proposal, proposal, _lower_level(tuning, proposal), upper=False)


def truncated(tuning: Tuning, proposal: Proposal) -> Strata:
    """Algorithms 4.13 to 4.16. Above y the density is refitted to the real loss; `proposal` serves only below it."""
    y = _lower_level(tuning, proposal)
    draws, values = tuning.surveyed()
    survey, guide = tuning.survey, tuning.guide
    hit = (survey.losses > tuning.targets()[0].loss) & (survey.weights > 0)
    if hit.sum() < _LOWEST:
        return Whole(proposal)
    twist = aims.nearest_twist(tuning, tuning.guide_level(tuning.aim))
    source = fits.cross_entropy(draws[hit], survey.weights[hit], twist)
    if not math.isfinite(y) or np.average(values > y, weights=survey.weights) > 0.5:
        return _around(tuning, source, source, y, upper=tuning.simulation.stratify == "band")
    if guide.is_loss:
        pool, log_weights = draws[values > y], np.log(survey.weights[values > y] + 1e-300)
    else:
        cover = aims.cross_entropy(tuning, y)
        parts = [own.draw(tuning.rng, tuning.guide_draws(12_000, 0) // 2) for own in (source, cover)]
        pool = Draws.join(parts)
        pool = pool[tuning.evaluate(pool) > y]
        log_weights = -np.logaddexp(-source.log_weight(pool), -cover.log_weight(pool))
    widest = _WIDENING * np.maximum(source.spread, 1)
    fitted = fits.truncated(draws[hit], survey.weights[hit], pool, log_weights, twist, widest)
    return _around(tuning, source, fitted, y, upper=tuning.simulation.stratify == "band")


def _lower_level(tuning: Tuning, proposal: Proposal) -> float:
    """y, a little below the least value of the guide at which the loss was seen to reach the nearest target."""
    survey, nearest = tuning.survey, tuning.targets()[0]
    survey.add(tuning.outline_twist(nearest), tuning.outline.basis, tuning.share(_PROBE))
    survey.add(proposal, tuning.guide.basis, tuning.share(_PROBE))
    reaching = np.sort(tuning.surveyed()[1][survey.losses > Watch.of(tuning).losses.min()])
    if len(reaching) < _LOWEST:
        return -math.inf
    lowest = reaching[:_LOWEST]
    y = lowest[-1] - _MARGIN * (lowest[-1] - lowest.mean())
    return float(np.nextafter(min(y, lowest[0]), -math.inf))


def _around(tuning: Tuning, source: Proposal, inner: Proposal, y: float, *, upper: bool) -> Strata:
    """The best strata that can be sampled: `source` below y, `inner` in the band, and the model itself above z."""
    levels = [math.inf, *(_upper_levels(tuning, y) if upper else [])]
    options = list(_options(tuning, source, inner, y, levels))
    plain = _options(tuning, tuning.model, tuning.model, y, levels)
    options += [(_LAST_RESORT * variance, layout, shares) for variance, layout, shares in plain]
    for _, layout, shares in sorted(options, key=lambda option: option[0]):
        if strata := layout.strata(tuning, shares) if len(shares) > 1 else Whole(layout.proposals[0]):
            return strata
    return _around(tuning, source, source, -math.inf, upper=upper)


def _options(
    tuning: Tuning, source: Proposal, inner: Proposal, y: float, levels: list[float]
) -> Iterator[tuple[float, Layout, Floats]]:
    """For each z in `levels`: the variance that the survey foresees, the layout, and its shares of the draws."""
    proposals, watch = [source, inner, tuning.model], Watch.of(tuning)
    forecast = Forecast(tuning, source, proposals)
    for z in levels:
        checkpoint()
        of_tail, of_excess = watch.variances(forecast.sums(watch, np.array([y, z])))
        variances = (of_tail + of_excess * np.where(watch.is_level, 1.0, _EXCESS_EMPHASIS)).sum(axis=1)
        used = np.array([math.isfinite(y), True, math.isfinite(z)])
        best = np.sqrt(variances[used]) / (np.sqrt(variances[used]).sum() or 1.0)
        shares = np.maximum(best, _LEAST_SHARES[used])
        shares /= shares.sum()
        edges = np.array([level for level in (y, z) if math.isfinite(level)])
        layout = Layout(source, [own for own, wanted in zip(proposals, used, strict=True) if wanted], edges)
        yield float(variances[used] @ (1 / shares)), layout, shares


def _upper_levels(tuning: Tuning, y: float) -> Floats:
    values, weights = tuning.surveyed()[1], tuning.survey.weights
    above = float(np.average(values > y, weights=weights))
    tails = np.outer([above, tuning.targets()[-1].tail], _UPPER_PARTS).ravel()
    levels = np.unique([tuning.survey.quantile(tail, values) for tail in tails[tails <= above * _UPPER_PARTS[0]]])
    return levels[(levels > y) & (levels < np.sort(values)[-_LOWEST])]
