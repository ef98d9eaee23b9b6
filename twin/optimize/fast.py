"""The fast solver for continuous phases: a race of starts, of which the best is taken to convergence."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from twin.optimize import kernel
from twin.optimize.climber import Climber, Point
from twin.optimize.feasibility import meet_floor, toward_ceiling
from twin.optimize.gains import Ceiling, maximise_gain
from twin.optimize.problem import Beams, Problem, Reflection, Solution

OFF = 1e-4
"""The share of power at which a start leaves a user: too little to disturb, enough to come back."""


def _shares(problem: Problem, reflection: Reflection, first: int, rng: np.random.Generator) -> np.ndarray:
    """Choose whom to serve: `first`, then greedily whoever adds most to a zero-forcing estimate of the rate."""
    rows = problem.rows(reflection)[:-1]
    share, luck = np.full(problem.users, OFF), rng.uniform(0.7, 1.0, problem.users)
    chosen = first
    for served in range(1, min(rows.shape) + 1):
        share[chosen] = 1.0
        direction = rows[chosen] / (np.linalg.norm(rows[chosen]) or 1.0)
        rows = rows - np.outer(rows @ direction.conj(), direction)
        worth = np.log1p(np.sum(np.abs(rows) ** 2, axis=1) / (served + 1))
        chosen = int(np.argmax(np.where(share < 1, problem.weights * worth * luck, -1.0)))
        if worth[chosen] < 0.5:
            break
    return share * (problem.weights + 1e-9 * problem.weights.max())


def _starts(climber: Climber, ceiling: Ceiling, rng: np.random.Generator) -> Iterator[Point]:
    """Local optima differ in whom the surface favours and whom the beams serve, so the starts vary both."""
    problem = climber.problem
    users, crowded = problem.users, problem.users > problem.direct.shape[1]
    if problem.floor or not problem.elements:
        yield climber.start(ceiling.reflection, problem.weights)
    strength = np.linalg.norm(problem.direct[:-1], axis=1) + np.abs(problem.reflected[:-1]) @ np.linalg.norm(
        problem.bs_ris, axis=1
    )
    order = np.argsort(-problem.weights * np.log1p(strength**2), kind="stable")
    for count in range(10**9):
        lap, user = count // users, int(order[count % users])
        if lap == 0:
            reflection = maximise_gain(problem, np.eye(users + 1)[user], rounds=1)
        else:
            reflection = np.exp(2j * np.pi * rng.random(problem.elements))
        if lap >= 2 and lap % 2 == 0:
            share = np.where(rng.random(users) < rng.uniform(0.1, 0.9), 1.0, OFF)
            share[user] = 1.0
        elif crowded or not problem.elements or lap % 4 == 3:
            share = _shares(problem, reflection, user, rng)
        else:
            share = problem.weights
        yield climber.start(reflection, share)


def _neighbours(climber: Climber, point: Point) -> Iterator[Point]:
    """Starts that serve one user fewer, one more, or one in place of another."""
    power = np.linalg.norm(climber.beams(point), axis=0) ** 2
    served = power > 1e-3 * power.sum() / len(power)
    idle = np.flatnonzero(~served & (climber.problem.weights > 0))
    for leaves in (*np.flatnonzero(served), None):
        for joins in (*idle, None):
            if leaves is not None or joins is not None:
                share = np.where(served, 1.0, OFF)
                share[[] if leaves is None else leaves] = OFF
                share[[] if joins is None else joins] = 1.0
                yield climber.start(point.reflection, share)


def _race(climber: Climber, points: list[Point]) -> list[Point]:
    """Advance all the points a little, and the better half further, until two are left."""
    rounds = 2
    while True:
        for point in points:
            if not point.state[kernel.SETTLED]:
                climber.climb(point, rounds, 12, 1e-5)
        points = sorted(points, key=lambda point: -point.merit)
        if len(points) <= 2:
            return points
        points, rounds = points[: (len(points) + 1) // 2], rounds + 1


def finish(climber: Climber, point: Point, ceiling: Ceiling) -> Solution:
    """Take a point to convergence and onto the feasible side of the floor."""
    problem = climber.problem
    point = climber.climb(point.moved_to(point.reflection), 60, 40, 1e-7)
    if not np.isfinite(point.merit):
        point = climber.start(ceiling.reflection, problem.weights)
    reflection = toward_ceiling(problem, point.reflection, ceiling, problem.floor)
    beams = meet_floor(problem, reflection, climber.beams(point))
    rate = problem.rate(reflection, beams)
    reason = "converged" if point.state[kernel.SETTLED] else "reached the limit of 60 final rounds"
    return Solution(reflection, beams, rate, reason, (*point.history, rate))


def solve(
    problem: Problem,
    ceiling: Ceiling,
    effort: int,
    rng: np.random.Generator,
    known: Sequence[tuple[Reflection, Beams]] = (),
) -> Solution:
    """The best of about `effort` · (K + 2) starts and the `known` designs, for a floor that can be met."""
    climber = Climber(problem)
    count = effort * (problem.users + 2) if problem.elements else (effort * (problem.users + 2) + 1) // 2
    points = [climber.resume(*design) for design in known]
    points += islice(_starts(climber, ceiling, rng), count)
    leaders = _race(climber, points)
    for _ in range(effort):
        rivals = list(islice(_neighbours(climber, leaders[0]), 2 * count))
        rival = _race(climber, rivals)[0] if rivals else None
        if rival is None or rival.merit <= leaders[0].merit + 1e-4 * abs(leaders[0].merit):
            break
        leaders = [rival, leaders[0]]
    return max((finish(climber, point, ceiling) for point in leaders), key=lambda solution: solution.rate)
