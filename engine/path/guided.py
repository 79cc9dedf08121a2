"""`auto`: paths steered by the guide, as the process conditioned on the event would be (Doob's h-transform).

Under a perfect guide, weight × h would stay constant along a path. A path on which it has doubled is split, and one on
which it has dwindled plays Russian roulette. Both keep the mean, and they keep the weights even over any horizon.
"""

import math

import numpy as np

from engine.kernels.jit import Floats, inline, kernel
from engine.path.draws import Arrivals, Sampler
from engine.path.guide import Guide, consult
from engine.path.problem import DONE, Problem
from engine.path.steps import advance
from engine.sampling.plan import checkpoint
from engine.sampling.streams import tuning_stream

_MOST_BRANCHES = 128  # per draw
_SPLIT_ABOVE, _THIN_BELOW = math.log(2), math.log(0.25)
_PILOT = 64


class GuidedSampler(Sampler):
    choice = "paths steered by an approximate solution of the backward equation, with exact weights"
    may_be_skewed = False
    tuning_draws = _PILOT

    def __init__(self, problem: Problem, guide: Guide, seed: int, *, to_horizon: bool) -> None:
        self._problem, self._guide, self._to_horizon = problem, guide, to_horizon
        self._window = (-math.inf, _SPLIT_ABOVE)
        checkpoint()
        pilot, steps = self._walk(tuning_stream(seed), _PILOT)
        # Where the guide is off by a factor, weight × h drifts by that factor on good paths too: leave them alone.
        error = math.log(max(pilot.weight.sum() / _PILOT, 1e-30))
        self._window = (_THIN_BELOW + min(error, 0.0), _SPLIT_ABOVE + max(error, 0.0))
        self.steps_per_draw = steps / _PILOT

    def draw(self, rng: np.random.Generator, count: int) -> Arrivals:
        return self._walk(rng, count)[0]

    def _walk(self, rng: np.random.Generator, count: int) -> tuple[Arrivals, int]:
        parts, done, steps = [], 0, 0
        while done < count:
            out = np.empty((2 * (count - done) + _MOST_BRANCHES, 4))
            done, rows, taken = _walk(rng, self._problem, self._guide, self._window, self._to_horizon, done, count, out)
            parts.append(out[:rows])
            steps += taken
        draw, weight, place, time_left = np.concatenate(parts).T
        return Arrivals(draw.astype(np.int64), weight, place, time_left), steps


@inline
def _copies(rng: np.random.Generator, worth: float, window: tuple[float, float], room: int) -> float:
    """How many paths to make of one whose log(weight × h) is `worth`. Below one, it survived with that chance."""
    if worth > window[1]:
        return math.floor(min(2 * math.exp(worth - window[1]), room + 1.0))
    if worth < window[0]:
        chance = 0.5 * math.exp(worth - window[0])
        return chance if rng.random() < chance else 0.0
    return 1.0


@kernel
def _walk(
    rng: np.random.Generator,
    problem: Problem,
    guide: Guide,
    window: tuple[float, float],
    to_horizon: bool,
    first: int,
    count: int,
    out: Floats,
) -> tuple[int, int, int]:
    """Walk draws `first` to `count`, or until `out` may overflow. Returns the next draw, rows filled and steps."""
    waiting = [(1.0, problem.start, -guide.log_chance, 1.0, 0, 0)]
    rows = steps = 0
    for draw in range(first, count):
        if rows + _MOST_BRANCHES > len(out):
            return draw, rows, steps
        waiting.clear()
        waiting.append((1.0, problem.start, -guide.log_chance, 1.0, problem.pending, len(guide.times) - 2))
        room = _MOST_BRANCHES - 1
        while waiting:
            s, y, log_weight, sign, pending, row = waiting.pop()
            while s > 0 and sign != 0 and (pending != DONE or to_horizon):
                while row > 0 and guide.times[row] > s:
                    row -= 1
                log_chance, push, bend, longest = consult(guide, pending, row, s, y)
                copies = _copies(rng, log_weight + log_chance, window, room)
                if copies != 1:
                    if copies == 0:
                        sign = 0.0
                        break
                    log_weight -= math.log(copies)
                    for _ in range(int(copies) - 1):
                        waiting.append((s, y, log_weight, sign, pending, row))
                        room -= 1
                step = advance(rng, problem, pending, y, min(longest, s), push, bend)
                s, y, pending, steps = s - step.time, step.end, pending & ~step.touched, steps + 1
                log_weight += step.log_weight
                if step.kernel != 1:
                    log_weight, sign = log_weight + math.log(abs(step.kernel)), sign * np.sign(step.kernel)
            if pending == DONE and sign != 0:
                out[rows, 0], out[rows, 1], out[rows, 2], out[rows, 3] = draw, sign * math.exp(log_weight), y, s
                rows += 1
    return count, rows, steps
