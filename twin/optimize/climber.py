"""Local search: a problem laid out for the compiled loops, and the points that it moves."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Complex, Float
from numba.core import event

from twin.notes import logger
from twin.optimize import kernel
from twin.optimize.problem import Beams, Problem, Reflection, on_grid

MARGIN = 1e-6
"""The search aims this far above the floor, in nepers of power, so that it ends on the right side."""


class _Announcer(event.Listener):
    """Explains the wait when the loops are not yet in Numba's cache."""

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] is kernel.ascend:
            logger.info("Compiling the fast solver. This happens once after an install.")

    def on_end(self, ended: event.Event) -> None:
        """Nothing is left to say."""


event.register("numba:compile", _Announcer())


@dataclass(eq=False)
class Point:
    """A reflection, beams W = Hᴴ `mix`, and the state of the search that reached them."""

    reflection: Reflection
    mix: Complex[np.ndarray, "users+1 users"]
    state: np.ndarray = field(default_factory=lambda: np.array([0.0, 0.0, -np.inf, 0.0, 1.0, 0.0, 0.0]))
    history: list[float] = field(default_factory=list)

    @property
    def merit(self) -> float:
        """The rate that the point is worth once it is on the floor, in the search's own units."""
        merit = float(self.state[kernel.MERIT])
        return merit if np.isfinite(merit) else -np.inf

    @property
    def doubt(self) -> float:
        """What the present miss of the floor is worth: how far `merit` may yet move."""
        return (
            float(self.state[kernel.MULTIPLIER] * abs(self.state[kernel.SLACK]))
            if self.state[kernel.MULTIPLIER]
            else 0.0
        )

    @property
    def worth(self) -> float:
        """The merit, less any large doubt: what points are ranked by."""
        return self.merit - max(self.doubt - 0.01 * abs(self.merit), 0.0) if np.isfinite(self.merit) else -np.inf

    def moved_to(self, reflection: Reflection) -> "Point":
        """A copy with another reflection."""
        return Point(reflection, self.mix, self.state.copy(), list(self.history))


def _split(values: np.ndarray) -> np.ndarray:
    return np.array([values.real, values.imag], order="C")


class Climber:
    """Moves points uphill on one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        left, right = problem.factors
        # Scale the weights so that the merit changes by about one when the power changes by a factor e.
        best_gain = np.linalg.norm(problem.direct, axis=1) + np.abs(problem.reflected) @ np.linalg.norm(left, axis=1)
        snr = best_gain[:-1] ** 2
        self.unit = float(problem.weights @ (snr / (1 + snr))) or 1.0
        log_floor = float(np.log(problem.floor)) + MARGIN if problem.floor else -np.inf
        direct, weights = np.ascontiguousarray(problem.direct), problem.weights / self.unit
        self.data = kernel.Data(direct, _split(problem.reflected), _split(left.T), right, weights, log_floor)
        self.work = kernel.workspace(self.data)

    def start(self, reflection: Reflection, share: Float[np.ndarray, " users"]) -> Point:
        """Regularised zero-forcing with these shares of the power. A small share starts a user nearly off."""
        self._place(reflection)
        kernel.begin(self.data, self.work, share / (share.sum() or 1.0))
        return Point(reflection, self.work.z.copy())

    def carrying(self, near: Point, share: Float[np.ndarray, " users"], carrier: int) -> Point:
        """A start on the floor, at which one user's beam lights the target and spares the other users.

        It takes its reflection and the floor's multiplier from a point `near` it.
        """
        reflection, multiplier = near.reflection, near.state[kernel.MULTIPLIER]
        point, rows = self.start(reflection, share), self.problem.rows(reflection)
        part = min(self.problem.floor / (self.problem.peak_snr(reflection) or 1.0), 0.999)
        spared = np.append(np.sqrt(share / share.sum() * (1 - part)), 0.0)
        spared[carrier] = 0.0
        gram = (spared[:, None] * rows) @ rows.conj().T
        ridge = (1 + 1e-14 * np.abs(gram).max()) * np.eye(len(rows))  # enough to survive a huge, singular matrix
        beam = np.eye(len(rows))[-1] - spared * np.linalg.solve(gram * spared + ridge, gram[:, -1])
        beam *= np.exp(-1j * np.angle(rows[carrier] @ rows.conj().T @ beam)) / (
            np.linalg.norm(rows.conj().T @ beam) or 1.0
        )
        point.mix *= np.sqrt(1 - part)
        point.mix[:, carrier] += np.sqrt(part) * beam
        point.state[kernel.MULTIPLIER] = multiplier
        point.state[kernel.PENALTY] += 3 * multiplier * (1 + multiplier)  # enough to curve the merit the right way
        return point

    def resume(self, reflection: Reflection, beams: Beams) -> Point:
        """The point of given beams, less any radar columns and any part that no one receives."""
        rows = self.problem.rows(reflection)
        lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-150)
        mix = np.linalg.lstsq(rows.conj().T / lengths, beams[:, : self.problem.users], rcond=1e-10)[0]
        return Point(reflection, mix / lengths[:, None])

    def beams(self, point: Point) -> Beams:
        """W, near unit power."""
        return self.problem.rows(point.reflection).conj().T @ point.mix

    def climb(self, point: Point, rounds: int, steps: int, tolerance: float) -> Point:
        """Move `point` by up to `rounds` of `steps` each, until a step gains under `tolerance` of the rate."""
        history = np.empty(rounds)
        self._load(point)
        taken = kernel.ascend(self.data, self.work, point.state, steps, tolerance, history)
        point.history += (history[:taken] * (self.unit / np.log(2))).tolist()
        point.reflection, point.mix = self._reflection(), self.work.z.copy()
        return point

    def step_on_grid(self, point: Point, bits: int) -> Point:
        """A copy of `point` after moving single elements between states for as long as that helps."""
        point = point.moved_to(point.reflection)
        self._load(point)
        kernel.step_on_grid(self.data, self.work, point.state, self.problem.bs_ris, 2**bits, 20)
        point.reflection, point.mix = (on_grid(self._reflection(), bits), self.work.z.copy())
        return point

    def _place(self, reflection: Reflection) -> None:
        self.work.phi[0], self.work.phi[1] = reflection.real, reflection.imag

    def _load(self, point: Point) -> None:
        self._place(point.reflection)
        self.work.z[:] = point.mix

    def _reflection(self) -> Reflection:
        return self.work.phi.T.copy().view(complex)[:, 0]
