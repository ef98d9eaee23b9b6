"""The fast solver for surfaces with few states: an iterated local search on the grid of phases."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from twin.optimize import fast
from twin.optimize.climber import Climber, Point
from twin.optimize.feasibility import meet_floor
from twin.optimize.gains import Ceiling
from twin.optimize.problem import Beams, Problem, Reflection, Solution, on_grid


def _refit(problem: Problem, point: Point) -> Point:
    """The point with W redone for its reflection."""
    fitted = Climber(problem.frozen(point.reflection)).climb(point.moved_to(np.empty(0, complex)), 8, 20, 1e-6)
    return fitted.moved_to(point.reflection)


class _Search:
    """Keeps the best grid point whose floor can be met."""

    def __init__(self, problem: Problem, ceiling: Ceiling, bits: int) -> None:
        self.problem, self.ceiling, self.bits = problem, ceiling, bits
        self.climber = Climber(problem)
        self.rates: dict[bytes, float] = {}
        self.history: list[float] = []
        self.best: tuple[Reflection, Beams] | None = None

    def _lift(self, reflection: Reflection) -> Reflection:
        """Copy states from the ceiling's reflection, the most useful first, until the floor can be met."""
        problem, wanted = self.problem, self.ceiling.reflection
        if problem.peak_snr(reflection) >= problem.floor:
            return reflection
        changes = ((wanted - reflection) * problem.reflected[-1])[:, None] * problem.bs_ris
        order = np.argsort(-(changes @ problem.rows(wanted)[-1].conj()).real)
        peaks = np.linalg.norm(problem.rows(reflection)[-1] + np.cumsum(changes[order], axis=0), axis=1) ** 4
        enough = np.flatnonzero(peaks >= problem.floor)
        copied = order[: enough[0] + 1] if enough.size else order
        reflection = reflection.copy()
        reflection[copied] = wanted[copied]
        return reflection

    def descend(self, reflection: Reflection, share: np.ndarray) -> None:
        """Alternate between W and single elements from this start, until a reflection comes round again."""
        point = self.climber.start(self._lift(reflection), share)
        seen = set()
        for _ in range(8):
            if (key := point.reflection.tobytes()) in seen:
                return
            seen.add(key)
            point = _refit(self.problem, point)
            beams = meet_floor(self.problem, point.reflection, self.climber.beams(point))
            rate = self.problem.rate(point.reflection, beams)
            if self.best is None or rate > self.history[-1]:
                self.best = point.reflection, beams
                self.history.append(rate)
            if rate <= self.rates.get(key, -1.0) * (1 + 1e-5):
                return
            self.rates[key] = rate
            point = self.climber.step_on_grid(point, self.bits)
            point.reflection = self._lift(point.reflection)

    def kicks(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Reflection, np.ndarray]]:
        """The best reflection so far with some elements, and at times the users served, drawn anew."""
        elements, users = self.problem.elements, self.problem.users
        for number in range(count):
            assert self.best is not None
            reflection, beams = self.best
            chosen = rng.choice(elements, rng.integers(1, min(elements, 12) + 1), replace=False)
            turns = np.ones(elements, complex)
            turns[chosen] = np.exp(2j * np.pi * rng.integers(1, 2**self.bits, len(chosen)) / 2**self.bits)
            share = np.linalg.norm(beams, axis=0) ** 2 if number % 2 else rng.random(users) ** 4
            yield on_grid(reflection * turns, self.bits), share + fast.OFF


def solve(
    problem: Problem,
    ceiling: Ceiling,
    bits: int,
    effort: int,
    rng: np.random.Generator,
    known: Sequence[tuple[Reflection, Beams]],
) -> Solution:
    """Search from roundings of the `known` designs, of which the first is the continuous optimum."""
    search = _Search(problem, ceiling, bits)
    turns = np.exp(2j * np.pi / 2**bits * (np.arange(2 * effort) / (2 * effort) - 0.5))
    for number, (reflection, beams) in enumerate(known):
        share = np.linalg.norm(beams[:, : problem.users], axis=0) ** 2 + fast.OFF
        for turn in (1.0,) if number else turns:
            search.descend(on_grid(reflection * turn, bits), share)
    # Small surfaces have the most to gain from kicks, and each costs them least.
    for start in search.kicks(effort * min(40, 400 // problem.elements + 1), rng):
        search.descend(*start)
    assert search.best is not None
    reflection, beams = search.best
    frozen, none = problem.frozen(reflection), np.empty(0, complex)
    final = fast.solve(frozen, replace(ceiling, reflection=none), effort, rng, [(none, beams)])
    reason = "no change of one element, and no kick tried, raises the rate"
    return Solution(reflection, final.beams, final.rate, reason, (*search.history, final.rate))
