"""From weighted paths to the event's probability and the terminal moments given it."""

import math
from dataclasses import dataclass

import numpy as np

from engine.kernels.jit import Floats
from engine.measures.estimates import Intervals, exactly, relative_width
from engine.path.processes import Diffusion
from engine.path.sampler import CompletedPaths, PathSampler
from engine.sampling.plan import Assessment, Batch, ExactPlan, Plan, Schedule, Summary, checkpoint
from engine.sampling.streams import batch_stream, tuning_stream
from engine.spec.result import Estimate, Findings, Notice, PathEvent

_SECONDS_PER_STEP, _STEPS_PER_BATCH = 1e-7, 300_000  # a batch then takes about 30 ms
_OVERHEAD_STEPS = 2  # what summing a draw costs, in steps; it keeps a batch of short paths from growing too large
_FIRST_DRAWS = 1_000  # enough for the tests of skewness below to mean something
_CENTRING_DRAWS = 16  # any one completed path will do as a centre
# A normal interval is trusted from this many effective draws, while the relative variance of the variance estimate is
# below the second number.
_LEAST_EFFECTIVE_DRAWS, _MOST_VARIANCE_NOISE = 100, 0.1
# An estimate is adrift when its log is further from log h than so many standard errors, plus what log h may be off by:
# the slack × (1 + its growth × |log h|).
_ADRIFT_ERRORS, _H_SLACK, _H_SLACK_GROWTH = 4, 0.03, 0.1
_H_FACTOR = 2  # an interval that cannot be trusted is widened to hold h, times and over this
_TINY, _HUGE = 1e-290, 1e250  # sums beyond these are too near a double's limits to be divided or added up


def without_moments(probability: Estimate) -> PathEvent:
    """The result for an event that no path completed."""
    return PathEvent(probability=probability, terminal_mean=None, terminal_mean_square=None)


class PathPlan(Plan):
    notices: tuple[Notice, ...] = ()  # the warnings that do not depend on the draws

    def conclude(self, total: Summary) -> Findings:
        findings = self.assess(total).findings
        findings.warnings.extend(self.notices)
        return findings


class KnownPlan(PathPlan):
    """An answer that takes no draws."""

    exact, schedule = True, ExactPlan.schedule

    def __init__(self, event: PathEvent, choice: str, *notices: Notice) -> None:
        self._event, self.choice, self.notices = event, choice, notices

    def sample(self, batch: Batch) -> Summary:
        return Summary(0)

    def assess(self, total: Summary) -> Assessment:
        return Assessment(Findings(event=self._event), 0.0)


@dataclass(frozen=True)
class Scaling:
    """How the samplers' numbers become the request's."""

    diffusion: Diffusion
    years: float
    log_unit: float  # weights are in units of this probability, the h-transform's

    def moments(self, place: Floats, time_left: Floats) -> Floats:
        """The expected first, second and fourth powers of the terminal value, as rows."""
        x = self.diffusion.inverse_lamperti(place * math.sqrt(self.years))
        with np.errstate(over="ignore"):  # only the fourth can, and it serves only the variance reduction
            return np.minimum(self.diffusion.moments(x, time_left * self.years), _HUGE)


class EventPlan(PathPlan):
    def __init__(
        self, sampler: PathSampler, scaling: Scaling, levels: list[float], seed: int, confidence: float
    ) -> None:
        self._sampler, self._scaling, self._seed, self._confidence = sampler, scaling, seed, confidence
        self._certain = not levels
        self.choice, self.tuning_samples = sampler.choice, sampler.tuning_draws + _CENTRING_DRAWS
        batch = max(int(_STEPS_PER_BATCH / (sampler.steps_per_draw + _OVERHEAD_STEPS)), 1)
        self.schedule = Schedule(
            batch=batch, first=_FIRST_DRAWS, seconds_per_draw=sampler.steps_per_draw * _SECONDS_PER_STEP
        )
        checkpoint()
        # Moments are summed about a typical value, so that a small variance is not lost in rounding.
        typical = sampler.draw(tuning_stream(seed, 1), _CENTRING_DRAWS)
        moments = scaling.moments(typical.place, typical.time_left)[:2]
        self._centre = moments[:, np.argmax(typical.weight)] if len(typical.weight) else np.zeros(2)
        # How far a path that arrives at an unusual time could move each moment.
        ends = scaling.moments(np.repeat(levels, 2), np.tile([0.0, 1.0], len(levels)))[:2]
        self._swing = np.ptp(ends, axis=1) if levels else np.zeros(2)

    def sample(self, batch: Batch) -> Summary:
        paths = self._sampler.draw(batch_stream(self._seed, batch.index), batch.size)
        return Summary(batch.size, self._sums(paths, batch.size))

    def _sums(self, paths: CompletedPaths, count: int) -> dict[str, Floats]:
        """Sums over draws. The branches of one draw depend on each other, so they are added up first."""
        moments = self._scaling.moments(paths.place, paths.time_left)
        weight = np.bincount(paths.draw, paths.weight, count)
        offsets = (moments[:2] - self._centre[:, None]) * paths.weight
        offset = np.array([np.bincount(paths.draw, row, count) for row in offsets])
        square = weight * weight
        return {
            "weight": np.array([weight.sum(), square.sum(), (square * square).sum()]),
            "offset": np.array([offset.sum(axis=1), (offset * offset).sum(axis=1), (offset * weight).sum(axis=1)]),
            "fourth": (moments[2] * paths.weight).sum(keepdims=True),
        }

    def assess(self, total: Summary) -> Assessment:
        count, intervals = total.samples, Intervals(self._confidence, self.tuning_samples + total.samples)
        first, second, fourth = total.sums["weight"]
        unit = math.exp(self._scaling.log_unit)
        if first * unit <= _TINY or second * second <= _TINY:
            return Assessment(self._unseen(intervals), math.inf)
        # One more draw of weight zero is allowed for: near certainty, the few paths that differ may not have come up.
        mean = first / count
        error = math.sqrt(max(second / count - mean * mean, 0.0) / max(count - 1, 1) + (mean / count) ** 2)
        probability = exactly(1.0) if self._certain else intervals.probability(mean * unit, error * unit)
        terminal_mean, mean_square = self._terminal(total, intervals, probability.value)
        width, warnings = relative_width(probability), []
        few = first * first < _LEAST_EFFECTIVE_DRAWS * second or fourth > _MOST_VARIANCE_NOISE * second * second
        slack = _H_SLACK * (1 - _H_SLACK_GROWTH * self._scaling.log_unit)
        adrift = abs(math.log(mean)) > _ADRIFT_ERRORS * error / mean + slack
        if few or (adrift and self._sampler.may_be_skewed):
            probability.ci = self._widened(*probability.ci)
            warnings.append(self._skew_warning(first * first / second, count))
        event = PathEvent(probability=probability, terminal_mean=terminal_mean, terminal_mean_square=mean_square)
        return Assessment(Findings(event=event, warnings=warnings), math.inf if few else width)

    def _terminal(self, total: Summary, intervals: Intervals, probability: float) -> list[Estimate]:
        """Ratio estimates, with errors by the delta method."""
        weight, weight_square = total.sums["weight"][:2]
        offset, offset_square, product = total.sums["offset"]
        shift = offset / weight
        residual = np.maximum(offset_square - 2 * shift * product + shift * shift * weight_square, 0.0)
        errors = np.hypot(np.sqrt(residual) / weight, self._swing / total.samples)
        values = (self._centre + shift).tolist()
        squares = values[1], float(total.sums["fourth"][0]) / float(weight)
        return [
            intervals.mean(value, error, (square - value * value) / probability)
            for value, error, square in zip(values, errors.tolist(), squares, strict=True)
        ]

    def _advice(self) -> str:
        advice = "Use the method auto." if self._sampler.may_be_skewed else "Allow more samples or seconds."
        return f"A numerical approximation puts the probability near {math.exp(self._scaling.log_unit):.2g}. {advice}"

    def _skew_warning(self, effective: float, count: int) -> Notice:
        message = (
            f"The weights are too skewed to trust: {count:,} paths count as about {effective:,.0f}, and those that "
            "matter most may be missing. The probability's interval has been widened; the other errors may be far too "
            f"small. {self._advice()}"
        )
        return Notice(code="skewed_weights", message=message)

    def _widened(self, low: float, high: float) -> tuple[float, float]:
        h = math.exp(self._scaling.log_unit)
        return min(low, h / _H_FACTOR), min(max(high, _H_FACTOR * h), 1.0)

    def _unseen(self, intervals: Intervals) -> Findings:
        probability = intervals.unseen()
        probability.ci = self._widened(0.0, probability.ci[1])
        message = f"No path completed the event with a usable weight, although it can happen. {self._advice()}"
        notice = Notice(code="event_not_reached", message=message)
        return Findings(event=without_moments(probability), warnings=[notice])
