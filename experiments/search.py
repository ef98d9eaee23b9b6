"""A slow, plain multi-start search that shares no code with twin's solvers, to measure them against.

It runs SciPy's L-BFGS over the phases and every entry of W, with an augmented Lagrangian for the floor.
"""

import numpy as np
from scipy.optimize import minimize

import twin


def _objective(point, direct, reflected, between, floor, multiplier, penalty):
    elements, (rows, antennas) = len(between), direct.shape
    phi, w = np.exp(1j * point[:elements]), point[elements:].copy().view(complex).reshape(antennas, -1)
    h = direct + (reflected * phi) @ between
    y, power = h @ w, np.vdot(w, w).real
    heard, own = np.abs(y[:-1]) ** 2, np.eye(rows - 1, w.shape[1])
    unwanted = (heard * (1 - own)).sum(axis=1) + power
    total = unwanted + heard.diagonal()
    rate, gain, lit = np.log(total / unwanted).sum(), np.vdot(h[-1], h[-1]).real, np.vdot(y[-1], y[-1]).real
    slack = np.log(gain * lit / power / floor) if floor else np.inf
    push = max(0.0, multiplier - penalty * slack)
    dy = np.vstack([y[:-1] * (1 / total[:, None] - (1 - own) / unwanted[:, None]), push * y[-1] / lit])
    dw = h.conj().T @ dy + ((1 / total - 1 / unwanted).sum() - push / power) * w
    dh = dy @ w.conj().T
    dh[-1] += push * h[-1] / gain
    dphi = (reflected.conj() * (dh @ between.conj().T)).sum(axis=0)
    gradient = 2 * np.concatenate([(dphi * phi.conj()).imag, dw.ravel().view(float)])
    return push**2 / (2 * penalty) - rate, -gradient, rate, slack


def best_rate(channels: twin.Channels, system: twin.System, starts: int, rng: np.random.Generator) -> float:
    """The best feasible sum rate found, in bit/s/Hz; zero if none was feasible."""
    echo = system.slots * system.target_variance * system.power_w / system.radar_noise_w
    scale = np.append(np.sqrt(system.power_w / system.noise_of(channels.users)), echo**0.25)[:, None]
    direct = scale * np.vstack([channels.bs_user, channels.bs_target])
    reflected = scale * np.vstack([channels.ris_user, channels.ris_target])
    given, best = (direct, reflected, channels.bs_ris, system.snr_floor), 0.0
    for start in range(starts):
        phases = 2 * np.pi * rng.random(channels.elements)
        h = (direct + (reflected * np.exp(1j * phases)) @ channels.bs_ris)[:-1]
        h = h * (rng.random((len(h), 1)) ** 4 if start % 2 else 1)
        w = np.linalg.solve(h @ h.conj().T + len(h) * np.eye(len(h)), h).conj().T
        w = np.column_stack([w / (np.linalg.norm(w, axis=0) + 1e-30), 0.01 * rng.standard_normal(len(w))])
        point = np.concatenate([phases, (10 * w / np.linalg.norm(w)).ravel().view(float)])
        multiplier, penalty = 0.0, 5.0
        for _ in range(12):
            point = minimize(
                lambda x, *more: _objective(x, *more)[:2],
                point,
                (*given, multiplier, penalty),
                "L-BFGS-B",
                jac=True,
                options={"maxiter": 600},
            ).x
            *_, rate, slack = _objective(point, *given, multiplier, penalty)
            if slack > -2e-4:
                best = max(best, rate / np.log(2))
                if min(slack, multiplier) < 1e-3:
                    break
            multiplier, penalty = max(0.0, multiplier - penalty * slack), 2.5 * penalty
    return best
