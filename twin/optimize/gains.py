"""Reflections that maximise channel gains, and how high the radar SNR can go."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from twin.model.metrics import FLOOR_TOLERANCE_DB
from twin.optimize.problem import Problem, Reflection, on_circle, on_grid


def maximise_gain(
    problem: Problem, emphasis: Float[np.ndarray, " users+1"], start: Reflection | None = None, rounds: int = 30
) -> Reflection:
    """Climb Σ_k emphasis_k ‖h_k‖². It is convex in φ, so aligning φ with its gradient never lowers it."""
    if not problem.elements:
        return np.empty(0, complex)
    left, right = problem.factors
    chosen = np.flatnonzero(emphasis)
    root = np.sqrt(emphasis[chosen])[:, None]
    direct, reflected = root * (problem.direct[chosen] @ right.conj().T), root * problem.reflected[chosen]
    if start is None:  # serve the strongest row through G's strongest mode, in phase with its direct link
        if not chosen.size:
            return np.ones(problem.elements, complex)
        terms = reflected * left[:, 0]
        best = np.argmax(np.abs(terms).sum(axis=1))
        start = on_circle(terms[best].conj()) * on_circle(direct[best, 0])
    reflection, last = start, 0.0
    for _ in range(rounds):
        rows = direct + (reflected * reflection) @ left
        gain = np.vdot(rows, rows).real
        if gain <= last * (1 + 1e-9):
            break
        reflection, last = on_circle((reflected * (rows.conj() @ left.T)).sum(axis=0).conj()), gain
    return reflection


def users_gain_phases(problem: Problem) -> Reflection:
    """The paper's start: phases that maximise the users' summed gain over noise."""
    return maximise_gain(problem, np.append(problem.weights, 0.0))


@dataclass(frozen=True, eq=False)
class Ceiling:
    """With all power on the target, `reflection` gives the radar bound `reached`; none exceeds `limit`."""

    reflection: Reflection
    reached: float
    limit: float

    def allows(self, floor: float) -> bool:
        """Whether the floor can be met, to half its tolerance."""
        return self.reached >= floor * 10 ** (-FLOOR_TOLERANCE_DB / 20)


def _best_on_grid(terms: Complex[np.ndarray, " elements"], offset: complex, bits: int) -> Reflection:
    """The exact maximiser of |offset + Σ terms_n φ_n| on the grid.

    It is the rounding of e^{jψ} conj(terms) for some ψ, and as ψ turns the elements step one at a time.
    """
    turn = np.exp(2j * np.pi / 2**bits)
    reflection = on_grid(on_circle(terms.conj()), bits)
    order = np.argsort(np.angle(terms * reflection), kind="stable")
    steps = np.outer(turn ** np.arange(2**bits), (terms * reflection)[order] * (turn - 1)).ravel()
    laps, last = divmod(int(np.argmax(np.abs(offset + terms @ reflection + np.cumsum(steps)))), len(terms))
    reflection[order[: last + 1]] *= turn
    return on_grid(reflection * turn**laps, bits)


def _climb_on_grid(problem: Problem, start: Reflection, bits: int) -> Reflection:
    reflection, last = start, -1.0
    for _ in range(30):
        beam = problem.rows(reflection)[-1].conj()
        reflection = _best_on_grid(problem.reflected[-1] * (problem.bs_ris @ beam), problem.direct[-1] @ beam, bits)
        if (peak := problem.peak_snr(reflection)) <= last:
            break
        last = peak
    return reflection


def _limit(problem: Problem, reflection: Reflection, rounds: int) -> float:
    """An upper limit to ‖h_t‖⁴ over all φ, from the dual of the semidefinite relaxation.

    h_t is a sum of vectors a_n with unit-modulus factors, so by Cauchy–Schwarz any positive y gives
    ‖h_t‖² ≤ λ_max(Σ a_n a_nᴴ / y_n) Σ y_n. Taking y_n = |a_nᴴ h_t| is tight for a rank-one G, and further
    `rounds` move y toward the relaxation's optimum.
    """
    terms = np.vstack([problem.direct[-1], problem.reflected[-1][:, None] * problem.bs_ris])
    terms = terms[terms.any(axis=1)]
    if not terms.size:
        return 0.0
    beams = problem.rows(reflection)[-1].conj()[:, None]
    sizes, best = np.linalg.norm(terms, axis=1), np.inf
    for count in range(rounds + 1):
        share = np.linalg.norm(terms @ beams, axis=1) / (np.linalg.norm(beams) or 1.0) + 1e-12 * sizes
        matrix = terms.conj().T @ (terms / share[:, None])
        best = min(best, np.linalg.eigvalsh(matrix)[-1] * share.sum())
        beams = matrix @ beams / np.linalg.norm(matrix @ beams) if count else np.eye(len(matrix))
    return float(best**2)


def find_ceiling(problem: Problem, bits: int, rng: np.random.Generator) -> Ceiling:
    """The highest radar bound found. It looks harder when the first climb leaves the floor in doubt."""
    if not problem.elements:
        peak = problem.peak_snr(np.empty(0, complex))
        return Ceiling(np.empty(0, complex), peak, peak)
    target = np.eye(problem.users + 1)[-1]

    def climb(start: Reflection | None, rounds: int) -> Reflection:
        reflection = maximise_gain(problem, target, start, rounds)
        return _climb_on_grid(problem, reflection, bits) if bits else reflection

    best = climb(None, 30)
    in_doubt = problem.peak_snr(best) < 2 * problem.floor
    if in_doubt and problem.factors[0].shape[1] > 1:
        starts = np.exp(2j * np.pi * rng.random((24, problem.elements)))
        found = [climb(start, 2 if bits else 200) for start in (best, *starts)]
        best = max(best, *found, key=problem.peak_snr)
    reached = problem.peak_snr(best)
    free = maximise_gain(problem, target, best) if bits else best
    return Ceiling(best, reached, max(reached, _limit(problem, free, 200 if reached < problem.floor else 0)))
