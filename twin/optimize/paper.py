"""Algorithm 1 of the paper: fractional programming, with MM and ADMM for the reflection."""

from dataclasses import replace

import numpy as np

from twin.optimize import forms
from twin.optimize.convex import BeamStep, ReflectionStep
from twin.optimize.feasibility import meet_floor, toward_ceiling
from twin.optimize.gains import Ceiling, users_gain_phases
from twin.optimize.problem import Beams, Problem, Reflection, Solution, on_circle
from twin.progress import track

OUTER_ROUNDS = 100
INNER_ROUNDS = 15
RELATIVE_CHANGE = 1e-4
AGREEMENT = 1e-4
"""ADMM has converged when φ and its unit-modulus copy are this close in every element."""


def _start(problem: Problem, ceiling: Ceiling) -> tuple[Reflection, Beams]:
    """Gain-maximising phases, turned toward the target if need be, and regularised zero-forcing."""
    peak = min(4 * problem.floor, np.sqrt(problem.floor * ceiling.reached))
    reflection = toward_ceiling(problem, users_gain_phases(problem), ceiling, peak)
    rows = problem.rows(reflection)[:-1]
    beams = np.linalg.solve(rows @ rows.conj().T + problem.users * np.eye(problem.users), rows).conj().T
    beams /= np.maximum(np.linalg.norm(beams, axis=0), 1e-300)
    return reflection, np.pad(beams, ((0, 0), (0, len(beams))))


def _admm(
    problem: Problem, step: ReflectionStep, reflection: Reflection, beams: Beams, aux: forms.Auxiliary, filter_: Beams
) -> Reflection:
    """The inner loop. ρ starts at a share of D's mean eigenvalue and doubles until the two copies agree."""
    linear, factor = forms.reflection_forms(problem, beams, aux)
    surrogate = forms.radar_surrogate(problem, reflection, beams, filter_) if problem.floor else None
    penalty = 0.1 * float(np.vdot(factor, factor).real) / problem.elements
    copy, dual = reflection, np.zeros_like(reflection)
    for _ in range(INNER_ROUNDS if penalty else 0):
        relaxed = step(reflection, linear, factor, surrogate, penalty, copy - dual / penalty)
        if relaxed is None:
            break
        copy = on_circle(penalty * relaxed + dual)
        dual = dual + penalty * (relaxed - copy)
        if np.abs(relaxed - copy).max() < AGREEMENT:
            break
        penalty *= 2
    return copy


def solve(problem: Problem, ceiling: Ceiling, start: tuple[Reflection, Beams] | None = None) -> Solution:
    """The best iterate. Every iterate is feasible, given a floor that the ceiling allows."""
    reflection, beams = start or _start(problem, ceiling)
    reflection = toward_ceiling(problem, reflection, ceiling, problem.floor)
    beams = meet_floor(problem, reflection, beams)
    beam_step = BeamStep(problem.users, len(beams))
    reflection_step = ReflectionStep(problem.users * beams.shape[1], problem.elements) if problem.elements else None
    best = Solution(reflection, beams, problem.rate(reflection, beams))
    history, reason = [best.rate], f"reached the limit of {OUTER_ROUNDS} rounds"
    with track("Algorithm 1", OUTER_ROUNDS) as advance:
        for _ in range(OUTER_ROUNDS):
            aux = forms.auxiliary(problem, reflection, beams)
            filter_ = forms.receive_filter(problem, reflection, beams)
            stepped = beam_step(beams, *forms.beam_forms(problem, reflection, aux, filter_), np.sqrt(problem.floor))
            if stepped is None:
                reason = "the convex solver failed on the W step"
                break
            beams = stepped
            if reflection_step:
                moved = _admm(problem, reflection_step, reflection, beams, aux, filter_)
                if problem.peak_snr(moved) >= problem.floor:
                    reflection = moved
            # The convex steps meet their constraints only to a tolerance, and ADMM's copy only once it agrees.
            if np.linalg.norm(beams) > 1 or problem.snr(reflection, beams) < problem.floor:
                beams = meet_floor(problem, reflection, beams)
            history.append(problem.rate(reflection, beams))
            if history[-1] > best.rate:
                best = Solution(reflection, beams, history[-1])
            if abs(history[-1] - history[-2]) <= RELATIVE_CHANGE * history[-1]:
                reason = f"converged: the rate changed by under {RELATIVE_CHANGE:g} of itself"
                break
            advance(1)
    return replace(best, stop_reason=reason, history=tuple(history))
