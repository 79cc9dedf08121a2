"""Parallel lines along the tail's leading direction: structural reliability's line sampling."""

import math

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.methods.auto.far_moves import FarMoves
from engine.market.methods.auto.line_families import LineFamily, Lines
from engine.market.methods.auto.tuned_proposal import TunedProposal


class Parallel(LineFamily):
    """Lines along the first axis, each named by a point less that coordinate. Under a t model v = asinh r.

    Under a normal model some start from the `far_moves`, for as long as training shows that this lowers the variance.
    """

    name, _smoothness = "parallel lines along the tail's leading direction", 7.0

    def __init__(self, proposal: TunedProposal, far_moves: FarMoves | None = None) -> None:
        distribution, self._heavy = proposal.distribution, proposal.distribution.dof is not None
        self._named_by = np.delete(np.arange(distribution.dimensions), distribution.first_axis)
        mixture = proposal.first_fit(by_side=False).marginal(self._named_by)
        if self._heavy:  # a line's term does not fall as the mixing variable moves either way
            mixture.floors[0] = 1.0
        super().__init__(proposal, mixture)
        self.far_moves = far_moves.across(self._leading[:, 0]) if far_moves and not self._heavy else None
        self._across = np.sqrt(np.maximum(1 - self._leading**2, 1e-12))  # each origin's standard deviation

    def draw(self, uniforms: Floats) -> Floats:
        def directions(factors: Ints) -> Floats:
            return self.distribution.directions(factors)[:, 1:] / self._across[factors]

        far = self.far_moves
        return far.mixed_with(self.mixture, uniforms, None, directions) if far else super().draw(uniforms)

    def improve(self, points: Floats, lines: Lines, values: Floats) -> None:
        if not self.far_moves:
            super().improve(points, lines, values)
            return
        ratios = np.exp(self.mixture.log_density(points)[0] + lines.log_weights)  # its density over the whole's
        self.adopt(self.tail_mixture.improved(points, values, ratios))
        # Far lines go where the mixture is thinnest, so these draws show the second moment that it would have alone.
        if np.mean(values**2 / np.maximum(ratios, 1e-100)) <= np.mean(values**2):
            self.far_moves = None

    def origins(self, points: Floats) -> Floats:
        """[factor, line]: the variates where each line's distance is zero."""
        return self.distribution.variates_at(np.insert(points, self.distribution.first_axis, 0.0, axis=1))

    def lines(self, points: Floats) -> Lines:
        origins, squares = self.origins(points), np.einsum("ij,ij->i", points, points)
        closeness = np.column_stack([self.distribution.scales(points) ** -2, np.zeros(len(points)), squares])
        return Lines(origins, self._leading, closeness, self.log_weights(points, origins))

    def log_weights(self, points: Floats, origins: Floats | None = None) -> Floats:
        logs = self.mixture.log_density(points)[0]
        if far := self.far_moves:
            scores = (self.origins(points) if origins is None else origins) / self._across
            of_far = np.log(np.maximum(far.share * far.density_ratio(scores), 1e-300))
            logs = np.logaddexp(logs + math.log1p(-far.share), of_far - np.einsum("ij,ij->i", points, points) / 2)
        return -logs - np.log(self.distribution.scales(points))

    def locate(self, scenarios: Floats) -> tuple[Floats, Floats]:
        along = scenarios[:, self.distribution.first_axis] * self.distribution.scales(scenarios)
        return scenarios[:, self._named_by], np.arcsinh(along) if self._heavy else along

    def distances(self, places: Floats) -> Floats:
        return np.sinh(places) if self._heavy else places

    def _density_terms(self, places: Floats) -> tuple[Floats, float]:
        return np.log((np.cosh(places) if self._heavy else np.ones(len(places))) / math.sqrt(2 * math.pi)), 0.0
