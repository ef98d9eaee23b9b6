"""From responses under a series of surface patterns to an equivalent set of the five links.

A user's response is linear in the pattern. The echo is h_t h_tᵀ, which gives h_t only up to a sign for each
pattern. So half the surface holds still while the other half runs through Hadamard rows, each with both signs: the
mean of a pair's two h_t is then the same for every pair, and that fixes their signs.
"""

import numpy as np
import scipy
from jaxtyping import Complex, Float

from twin.model import Channels


def patterns(elements: int, rng: np.random.Generator) -> Float[np.ndarray, "patterns elements"]:
    """Between 2N and 4N patterns of ±1, which any surface can set: two halves of as many pairs each."""
    size = 1 << max(-(-elements // 2) - 1, 0).bit_length()
    halves = []
    for moving in np.array_split(rng.permutation(elements), 2):
        half = np.tile(rng.choice([-1.0, 1.0], elements), (size, 2, 1))
        half[..., moving] *= scipy.linalg.hadamard(size)[:, None, : len(moving)] * np.array([1, -1])[:, None]
        halves.append(half)
    return np.reshape(halves, (4 * size, elements))


def _roots(echoes: Complex[np.ndarray, "patterns antennas antennas"]) -> Complex[np.ndarray, "patterns antennas"]:
    """The h for which h hᵀ is nearest to each symmetric matrix."""
    beams = np.linalg.svd(echoes)[0][..., 0]
    return beams * np.sqrt(np.einsum("pi,pij,pj->p", beams.conj(), echoes, beams.conj()))[:, None]


def _signed(pairs: Complex[np.ndarray, "pairs 2 antennas"]) -> np.ndarray:
    """The signs under which every pair has nearly the same sum."""
    options = pairs[:, None] * np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])[:, :, None]
    sums = options.sum(axis=2)
    misses = min(
        (np.linalg.norm(sums - guess, axis=2) for guess in sums[:16, :2].reshape(-1, sums.shape[2])),
        key=lambda miss: miss.min(axis=1).sum(),
    )
    return options[np.arange(len(pairs)), misses.argmin(axis=1)].reshape(-1, pairs.shape[2])


def _echo_terms(
    design: np.ndarray, inverse: np.ndarray, echoes: np.ndarray
) -> Complex[np.ndarray, "elements+1 antennas"]:
    """The target's direct link and each element's cascade, by linear least squares on the signed roots."""
    roots = _roots(echoes)
    first, second = (_signed(half) for half in roots.reshape(2, -1, 2, roots.shape[1]))
    signed = min(
        (np.vstack([first, sign * second]) for sign in (1, -1)),
        key=lambda h: np.linalg.norm(design @ (inverse @ h) - h),
    )
    for _ in range(5):
        signed = roots * np.where(np.vecdot(design @ (inverse @ signed), roots).real < 0, -1, 1)[:, None]
    return inverse @ signed


def _fit_echo(settings: np.ndarray, rows: np.ndarray, echoes: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Least squares on the echoes themselves for (h_dt, h_rt), which is sharper than on their roots."""
    antennas, size = rows.shape[1], np.linalg.norm(echoes) or 1.0

    def misfit(values: np.ndarray) -> tuple[float, np.ndarray]:
        direct, reflected = np.split(values.view(complex), [antennas])
        h = direct + (settings * reflected) @ rows
        error = h[:, :, None] * h[:, None] - echoes / size
        pull = 4 * np.einsum("pij,pj->pi", error, h.conj())
        gradient = np.append(pull.sum(axis=0), np.sum(settings * (pull @ rows.conj().T), axis=0))
        return float(np.vdot(error, error).real), gradient.view(float)

    fitted = scipy.optimize.minimize(
        misfit,
        (start / np.sqrt(size)).view(float),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": 1e-12, "gtol": 0, "maxiter": 300},
    )
    direct, reflected = np.split(fitted.x.view(complex), [antennas])
    # A design would take the noise in h_rt for gain and overstate its SNR, so h_rt is shrunk as by a Wiener filter.
    h = direct + (settings * reflected) @ rows
    noise = fitted.fun / (len(h) * antennas * (antennas + 1) / 2)
    variances = noise / (np.vdot(h, h).real + np.sum(np.abs(h @ rows.conj().T) ** 2, axis=0) + 1e-300)
    trust = max(1 - variances.sum() / (np.vdot(reflected, reflected).real or 1.0), 0.0)
    return np.append(direct, trust * reflected) * np.sqrt(size)


def estimate(
    settings: Float[np.ndarray, "patterns elements"],
    users: Complex[np.ndarray, "patterns users antennas"],
    echoes: Complex[np.ndarray, "patterns antennas antennas"],
) -> Channels:
    """Links that give these responses, which must all have the same noise. G's rows get unit length."""
    design = np.column_stack([np.ones(len(settings)), settings])
    inverse, echoes = np.linalg.pinv(design), (echoes + np.swapaxes(echoes, 1, 2)) / 2
    terms, target = np.tensordot(inverse, users, 1), _echo_terms(design, inverse, echoes)
    # An element's cascades to all the ends share its row of G. A root's noise is the echo's over about ‖h_t‖.
    weight = np.sqrt(np.mean(np.sum(np.abs(design @ target) ** 2, axis=1)))
    rows = np.linalg.svd(np.concatenate([terms[1:], weight * target[1:, None]], axis=1), full_matrices=False)[2][:, 0]
    fitted = _fit_echo(settings, rows, echoes, np.append(target[0], np.vecdot(rows, target[1:])))
    return Channels(
        terms[0], np.vecdot(rows[:, None], terms[1:]).T, rows, fitted[: users.shape[2]], fitted[users.shape[2] :]
    )
