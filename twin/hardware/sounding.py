"""Sounding the channels through an attached air: orthogonal pilots on the antennas, under many patterns."""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Complex, Float

from twin.errors import InputError, TwinError
from twin.hardware import estimation, pulse
from twin.hardware.frame import sample_scale
from twin.hardware.surface import Controller
from twin.link.symbols import Qam
from twin.model import Channels, System
from twin.model.seeds import generator
from twin.notes import Notes
from twin.parallel import one_thread
from twin.progress import track

Exchange = Callable[[Complex[np.ndarray, "antennas samples"]], Complex[np.ndarray, "outputs longer"]]


class _Probe:
    """One burst of pilots, and the response that its capture shows."""

    def __init__(self, antennas: int, pilots: int, power_w: float, oversampling: int, rng: np.random.Generator) -> None:
        if not 2 * antennas <= pilots <= 2**20 // antennas:
            raise InputError(
                f"--pilots is {pilots}. {antennas} antennas need from {2 * antennas} to {2**20 // antennas}."
            )
        tones = np.exp(2j * np.pi * np.outer(np.arange(antennas) * (pilots // antennas), np.arange(pilots)) / pilots)
        self.pilots = np.sqrt(power_w / antennas) * tones * Qam(2).points[rng.integers(4, size=pilots)]
        self.energy, self.step = power_w / antennas * pilots, oversampling
        self.burst = sample_scale(power_w, oversampling) * pulse.shape(self.pilots, oversampling)

    def _fit(self, samples: np.ndarray, start: float) -> tuple[np.ndarray, Float[np.ndarray, " outputs"]]:
        heard = pulse.match(samples, start, self.pilots.shape[1], self.step)
        response = heard @ self.pilots.conj().T / self.energy
        freedom = self.pilots.shape[1] - len(self.pilots)
        return response, np.sum(np.abs(heard - response @ self.pilots) ** 2, axis=1) / freedom + 1e-300

    def measure(
        self, samples: np.ndarray
    ) -> tuple[Complex[np.ndarray, "outputs antennas"], Float[np.ndarray, " outputs"]]:
        """The response and each output's noise power. All the outputs share one delay."""
        size = scipy.fft.next_fast_len(samples.shape[1] + self.burst.shape[1])
        levelled = samples / (np.linalg.norm(samples, axis=1, keepdims=True) + np.float32(1e-30))
        heard, sent = scipy.fft.fft(levelled, size), scipy.fft.fft(self.burst.astype(np.complex64), size).conj()
        scores = np.sum([np.sum(np.abs(scipy.fft.ifft(heard * row)) ** 2, axis=0) for row in sent], axis=0)
        coarse = int(np.argmax(scores[: samples.shape[1]])) + pulse.SPAN * self.step
        best = scipy.optimize.minimize_scalar(
            lambda shift: np.log(self._fit(samples, coarse + shift)[1]).sum(), bounds=(-1, 1), options={"xatol": 2e-4}
        )
        return self._fit(samples, coarse + best.x)


def sound(
    exchange: Exchange,
    controller: Controller,
    system: System,
    sizes: tuple[int, int, int],
    *,
    pilots: int,
    oversampling: int,
    seed: int,
    notes: Notes,
) -> Channels:
    """Estimate the links of (users, antennas, elements), scaled so that the system's noise levels apply."""
    users, antennas, elements = sizes
    rng = generator(seed, "sounding")
    probe, settings = (_Probe(antennas, pilots, system.power_w, oversampling, rng), estimation.patterns(elements, rng))
    measured = []
    with one_thread(), track("Sounding", len(settings) + 1) as advance:
        for setting in (*settings, settings[0]):
            controller.apply(setting.astype(complex))
            measured.append(probe.measure(exchange(probe.burst)))
            advance(1)
        responses, noise = (
            np.array([response for response, _ in measured]),
            np.mean([level for _, level in measured], axis=0),
        )
        noise[users:] = noise[users:].mean()  # scaling the radar's antennas apart would break the echo's symmetry
        responses /= np.sqrt(noise)[:, None]
        strength = np.mean(np.abs(responses) ** 2, axis=(0, 2)) * probe.energy
        if strength.max() < 2 + 20 / antennas:
            raise TwinError("no pilots were heard. Check the radios, and raise --latency or --pilots.")
        drift = np.sum(np.abs(responses[-1] - responses[0]) ** 2)
        if drift > 8 * responses[0].size / probe.energy + 0.01 * np.sum(np.abs(responses[0]) ** 2):
            notes.add(
                "The first pattern gave another response at the end of the sounding, so the estimates are unsound. "
                "It needs a still scene, and chains that share one oscillator."
            )
        if strength[users:].mean() < 1.5:
            notes.add(
                "The echo was barely above the noise in the sounding, so the target's links are rough. Raise --pilots."
            )
        found = estimation.estimate(settings, responses[:-1, :users], responses[:-1, users:])
    level, echo = (np.sqrt(system.noise_of(users))[:, None], (system.radar_noise_w / system.target_variance) ** 0.25)
    return Channels(
        level * found.bs_user, level * found.ris_user, found.bs_ris, echo * found.bs_target, echo * found.ris_target
    )
