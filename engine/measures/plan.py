"""The part of a plan that all market and credit methods share: from merged sums to findings."""

from collections.abc import Iterator
from dataclasses import replace

from engine.measures.contributions import Allocation
from engine.measures.curve import TailCurve, curve_from
from engine.measures.estimates import Intervals, relative_width
from engine.measures.grid import LossGrid
from engine.measures.risk_measures import least_scale, read_curve, read_risk, read_tail
from engine.sampling.plan import Assessment, Batch, ExactPlan, Plan, Summary
from engine.spec.common import DEFAULT_RELATIVE_ERROR, Measures, Simulation
from engine.spec.result import Findings, Notice, Risk

_DOMINANT = 0.05  # a scenario with this share of a tail probability gets a warning
# A run that stops when its interval looks narrow stops more often on a variance that is too small. Over the degrees of
# freedom, this is the share by which the variance is then understated.
_STOPPING_BIAS = 2.5
_HOLDS_UP = 0.02  # while one scenario has this share of a tail probability, the run goes on


class TailPlan(Plan):
    """A subclass sets `schedule` and writes `sample` with one of the accumulators."""

    def __init__(self, measures: Measures, simulation: Simulation, grid: LossGrid) -> None:
        assert simulation.seed is not None
        self.measures, self.simulation, self.grid, self.seed = measures, simulation, grid, simulation.seed
        self.known = Findings()  # what is known without sampling: warnings, the present value, the expected loss
        self.loss_error = 0.0  # how far a scenario's loss may be from its full revaluation
        self._allocations: list[Allocation] = []

    def allocate_with(self, allocation: Allocation) -> None:
        """Report contributions, or other means over each level's tail."""
        self._allocations.append(allocation)
        self.closing_samples += allocation.draws_within(self.simulation)

    def curve(self, total: Summary) -> TailCurve:
        """Override to add an error that the sums do not see."""
        curve = curve_from(self.grid, total)
        if self.simulation.relative_error:
            curve.covariance[:] *= 1 + _STOPPING_BIAS / curve.dof
        return curve

    def assess(self, total: Summary) -> Assessment:
        if not self.exact and "draws" not in total.sums:
            return Assessment(Findings(), float("inf"))
        curve = self.curve(total)
        read = self._read(curve, total)
        dominance = max(curve.dominance(*target) for target in _targets(read.findings))
        return replace(read, shortfall=max(read.shortfall, dominance / _HOLDS_UP))

    def conclude(self, total: Summary) -> Findings:
        curve = self.curve(total)
        findings, intervals = self._read(curve, total).findings, self._intervals(curve, total)
        findings.curve = read_curve(curve, intervals)
        if self.loss_error > 2 * self.grid.tolerance:
            _blur(findings, intervals, self.loss_error)
        self.closing_samples = sum(
            each.allocate(each.draws_within(self.simulation), self.seed, curve, findings.risk or [], intervals)
            for each in self._allocations
        )
        findings.warnings = [*self.known.warnings, *self._warnings(curve, findings)]
        return findings

    def _intervals(self, curve: TailCurve, total: Summary) -> Intervals:
        samples = self.tuning_samples + total.samples + self.closing_samples
        return Intervals(self.measures.confidence, samples, curve.dof)

    def _read(self, curve: TailCurve, total: Summary) -> Assessment:
        intervals = self._intervals(curve, total)
        tails = [read_tail(curve, node, intervals) for node in curve.grid.at_threshold]
        risks = [read_risk(curve, level, intervals) for level in self.measures.levels or []]
        findings = self.known.model_copy(update={"tail": [t for t, _ in tails], "risk": [r for r, _ in risks]})
        widths, shortfalls = zip(*(precision for _, precision in (*tails, *risks)), strict=True)
        return Assessment(findings, max(widths), max(shortfalls))

    def _warnings(self, curve: TailCurve, findings: Findings) -> Iterator[Notice]:
        if unseen := [t.threshold for t in findings.tail or [] if t.probability.value == 0 < t.probability.ci[1]]:
            yield Notice(
                code="threshold_not_reached",
                message=f"No scenario lost more than {_listed(unseen)}, though that is not ruled out. "
                "Read the upper end of the interval, not the value of zero.",
            )
        if skewed := [loss for loss, least in _targets(findings) if curve.dominance(loss, least) > _DOMINANT]:
            yield Notice(
                code="skewed_weights",
                message=f"A few scenarios carry much of the tail beyond {_listed(skewed)}, so the intervals there "
                "may be too narrow. Use more samples, or the method auto.",
            )
        yield from self._between_atoms(curve, findings.risk or [])
        reported = ((r.level, (r.contributions is not None) + (r.tail_moves is not None)) for r in findings.risk or [])
        if levels := [level for level, count in reported if count < len(self._allocations)]:
            yield Notice(
                code="contributions_missing",
                message=f"No scenario drawn for contributions or tail moves reached the tail at {_listed(levels)}. "
                "Use more samples.",
            )

    def _between_atoms(self, curve: TailCurve, risks: list[Risk]) -> Iterator[Notice]:
        """A VaR whose interval is wider than was asked for although the tail probability is not."""
        wanted = self.simulation.relative_error or DEFAULT_RELATIVE_ERROR
        multiple = self._intervals(curve, Summary(0)).multiple
        least = least_scale(curve.grid.support.deviation)
        for risk in (risk for risk in risks if relative_width(risk.var, least) > wanted):
            at, (low, high) = curve.quantile(1 - risk.level), risk.var.ci
            error = multiple * at.tail_error(1 - risk.level) / (1 - risk.level)
            if error <= wanted and (curve.grid.support.discrete or at.place is not None):
                yield Notice(
                    code="var_between_atoms",
                    message=f"The VaR at {risk.level:g} is on the edge of a jump: the chance of losing more than "
                    f"{low:.10g} cannot be told from {1 - risk.level:.6g}, nor can that of losing {high:.10g} or more. "
                    "Its interval spans both. The CVaR is not affected.",
                )


class KnownPlan(TailPlan):
    """For a loss whose distribution needs no sampling."""

    exact, schedule, choice = True, ExactPlan.schedule, ExactPlan.choice

    def __init__(self, measures: Measures, simulation: Simulation, curve: TailCurve) -> None:
        super().__init__(measures, simulation, curve.grid)
        self._curve = curve

    def sample(self, batch: Batch) -> Summary:
        return Summary(0)

    def curve(self, total: Summary) -> TailCurve:
        return self._curve


def _blur(findings: Findings, intervals: Intervals, error: float) -> None:
    """Widen the intervals of amounts. It shows only where a loss is almost certain, so that sampling adds no error."""
    for risk in findings.risk or []:
        risk.var, risk.cvar = intervals.blurred(risk.var, error), intervals.blurred(risk.cvar, error)
    for tail in findings.tail or []:
        tail.conditional_excess = tail.conditional_excess and intervals.blurred(tail.conditional_excess, error)


def _targets(findings: Findings) -> list[tuple[float, float]]:
    """Each loss that is asked about, with its level's tail: beyond an atom at the VaR there may be far less."""
    thresholds = [(tail.threshold, 0.0) for tail in findings.tail or []]
    return thresholds + [(risk.var.value, 1 - risk.level) for risk in findings.risk or []]


def _listed(numbers: list[float]) -> str:
    return ", ".join(f"{number:.10g}" for number in numbers[:5]) + (" and others" if len(numbers) > 5 else "")
