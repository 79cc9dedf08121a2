"""How well each quadrature rule serves one family of lines, from probes: lines evaluated by the dense rule."""

import math
from dataclasses import replace

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.methods.auto.line_families import LineFamily, Lines
from engine.market.methods.auto.line_integrals import line_integrals
from engine.market.methods.auto.quadrature import DenseRules, Rule, sparse_rules
from engine.market.methods.auto.tuned_proposal import TunedProposal, resampled
from engine.measures.grid import LossGrid

CAUTION = 2.0  # a few probes seldom hold the lines on which a sparse rule is worst
_PLACED = 512  # tail scenarios whose places on their lines say where the nodes go
_FAR_PROBES = 0.3  # through far moves, for each one through the tail at large
_ROUGH_PLACES, _SLIGHT = 64, 5e-5  # a sparse rule has this few places, unless they add more than this to its variance
_ENOUGH = 10.0  # times a precision goal: a rule that adds no more to a line needs no further node
_GAIN = 4.0  # the least factor by which twice the nodes cut the error: that of a loss with kinks
_UNSEEN = 0.1  # the heaviest lines may go undrawn, for as much of the tail as this share of a standard error
_HEAVY = 30.0  # times the mean: a trial of a few hundred lines cannot measure the variance from heavier ones
_USUAL = 3.0  # a line whose forecast × novelty is above this is checked that much more often


class QuadratureCalibration:
    """`goal` is the relative variance that the run must reach.

    `bias` bounds the dense rule's relative errors in a tail probability and in a mean excess. `errors` lists each
    sparse rule with the relative variance that it adds to one line.
    """

    def __init__(self, family: LineFamily, grid: LossGrid, goal: float, nodes: int, probe_count: int) -> None:
        self.family, self.grid, self.goal, proposal, pilot = family, grid, goal, family.proposal, family.proposal.pilot
        probes, masses = _probes(proposal, probe_count)
        through, places = family.locate(pilot.points[probes])
        drawn = family.draw(proposal.rng.random((probe_count // 2, family.mixture.dimensions)))
        self._points = np.concatenate([through, drawn])
        lines, seen = family.lines(self._points), family.locate(pilot.points[proposal.tail_sample(pilot, _PLACED)])[1]
        self.rules = rules = DenseRules(family, lines, seen, nodes)
        losses = family.losses(proposal.problem.ladder, lines, rules.dense.nodes)
        self._at_targets = replace(grid, nodes=proposal.losses)
        self._expected = np.maximum(pilot.terms(proposal.losses).mean(axis=0), 1e-300)

        # Probes come from the tail and from the proposal. These weights give means over the proposal alone.
        exact = self.terms(lines, rules.dense, losses)
        sizes = np.maximum(exact.mean(axis=(1, 2)), 0)
        weights = np.append(len(probes) * masses, np.ones(len(drawn))) / (len(probes) * sizes + len(drawn))
        heaviest = np.argsort(-sizes)
        unseen = _UNSEEN * math.sqrt(goal / proposal.stakes.max())
        weights[heaviest[np.cumsum((weights * sizes)[heaviest]) < unseen]] = 0.0
        self._exact, self._weights, self._log_weights = exact, weights, lines.log_weights

        gaps = (self.terms(lines, rules.half, losses[:, ::2]) - exact) * weights[:, None, None]
        self.bias = (np.abs(gaps.sum(axis=0)) + gaps.std(axis=0) * math.sqrt(len(gaps))).max(axis=0) / _GAIN
        self.bias += self._unseen_error(losses[: len(probes)], places, pilot.losses[probes], masses)
        self.worst_bias = float((self.bias * np.sqrt(proposal.stakes.max(axis=0))).max())
        self.errors = self._sparse_errors(rules.dense.interpolated(losses), family.densities(lines, rules.dense.places))

    def _sparse_errors(self, losses: Floats, densities: Floats) -> list[tuple[Rule, float]]:
        def error(stride: int, forecast: Floats) -> float:
            terms = self._terms(places[::stride], forecast, densities[:, ::stride])
            return CAUTION * self._worst_mean(np.square(terms - self._exact))

        places, slight = self.rules.dense.places, _SLIGHT * self.family.proposal.stakes.max()
        stride = len(places) // _ROUGH_PLACES
        while stride > 2 and error(stride, losses[:, ::stride]) > slight:
            stride //= 2
        influence = self._influence(places[::stride], losses[:, ::stride], densities[:, ::stride])
        rules = sparse_rules(places[::stride].copy(), losses[:, ::stride], influence)
        errors, enough = [], 0.0 if self.family.proposal.problem.simulation.samples else _ENOUGH * self.goal
        for rule, forecast in rules:
            errors.append((rule, error(stride, forecast)))
            if errors[-1][1] < enough:
                break
        return errors

    def check_chances(self, rule: Rule, share: float, losses: Floats, densities: Floats) -> Floats:
        """How likely each line is to be checked. A large forecast for a novel line is doubted."""
        sizes = self._terms(rule.places, rule.interpolated(losses), densities).max(axis=(1, 2))
        return np.clip(np.nan_to_num(share * sizes * rule.novelty(losses) / _USUAL, nan=1.0), share, 1.0)

    def heavy_variance(self) -> float:
        """The relative variance of one line that comes from lines too heavy, and so too rare, for a trial to see."""
        ratios = np.exp(self.family.log_weights(self._points) - self._log_weights)[:, None, None]
        return self._worst_mean(np.where(self._exact * ratios > _HEAVY, self._exact**2 * ratios, 0.0))

    def _worst_mean(self, squares: Floats) -> float:
        return float((np.tensordot(self._weights, squares, 1) * self.family.proposal.stakes).max())

    def terms(self, lines: Lines, rule: Rule, losses: Floats) -> Floats:
        """[line, target, 2]: each line's estimates of the probabilities and mean excesses, over the pilot's."""
        return self._terms(rule.places, rule.interpolated(losses), self.family.densities(lines, rule.places))

    def _terms(self, places: Floats, losses: Floats, densities: Floats) -> Floats:
        count = len(losses)
        moments = line_integrals(places, losses, densities, self._at_targets, np.arange(count), count)[..., :2]
        moments[..., 1] -= (self._at_targets.nodes - self._at_targets.centre) * moments[..., 0]
        return moments / self._expected

    def _influence(self, places: Floats, losses: Floats, densities: Floats) -> Floats:
        """How much of the targets' tails lies at or beside each place."""
        highest = np.pad(losses, ((0, 0), (1, 1)), mode="edge")
        highest = np.maximum(np.maximum(highest[:, :-2], highest[:, 2:]), losses)
        mass = densities * np.gradient(places) * (highest > self._at_targets.nodes[:, None, None])
        mass /= np.maximum(mass.sum(axis=2, keepdims=True), 1e-300)
        return mass.mean(axis=(0, 1)) + 1e-12

    def _unseen_error(self, losses: Floats, places: Floats, known: Floats, masses: Floats) -> float:
        """The scenarios themselves are random points on the lines, whose true losses the dense rule has not seen.

        Gaps are in units of the mean excess. Their mean moves a probability at first order, their square at second.
        """
        nodes, targets = self.rules.dense.nodes, self._at_targets.nodes
        gaps = np.einsum("ij,ji->i", losses, self.rules.interpolation(nodes, places)) - known
        scales = np.interp(known, targets, self._expected[:, 1] / self._expected[:, 0])
        gaps = np.clip(gaps / np.maximum(scales + np.maximum(known - targets[-1], 0), 1e-300), -1, 1)
        return float(max(abs(masses @ gaps) - 2 * np.linalg.norm(masses * gaps), 0.0) + masses @ gaps**2)


def _probes(proposal: TunedProposal, count: int) -> tuple[Ints, Floats]:
    """Some of the pilot's scenarios, and the share of the tail that each stands for.

    Far moves get more than their share, since the lines through them are the ones that a proposal of lines may miss.
    """
    shares = proposal.tail_shares(proposal.pilot)
    far = (proposal.far_parts > 1 / 2) & (shares > 0)
    chances = shares + _FAR_PROBES * far / max(far.sum(), 1 / _FAR_PROBES)
    probes, times = np.unique(resampled(chances, count), return_counts=True)
    masses = times * shares[probes] / chances[probes]
    return probes, masses / masses.sum()
