"""Finding the frames in a capture: their timing, their carrier offset, and which ones they are.

The preamble is looked for in blocks of as few frames as its strength allows: one for a user, hundreds for a faint
echo. Each block found is an anchor. Anchors that agree form a run with one straight line of timing, which follows
a sampling clock's drift. A break between runs means that samples were dropped.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import special

from twin.hardware import pulse
from twin.hardware.frame import PREAMBLE

MAX_OFFSET = 0.02
"""The largest carrier offset looked for, in symbol rates."""

MAX_DRIFT = 1e-4
"""The largest relative difference between the two sampling clocks."""

FALSE_FIND = 1e-8
"""The chance that one block of noise passes for a preamble."""

_OFFSETS = np.arange(-round(2 * PREAMBLE * MAX_OFFSET), round(2 * PREAMBLE * MAX_OFFSET) + 1) / (2 * PREAMBLE)


@dataclass(frozen=True)
class Found:
    """For each frame: its number, the sample of its first symbol, and its offset in cycles a sample."""

    frames: Int[np.ndarray, " found"]
    starts: Float[np.ndarray, " found"]
    offsets: Float[np.ndarray, " found"]
    breaks: tuple[int, ...] = ()  # samples near which some were dropped


@dataclass(frozen=True)
class _Anchor:
    frame: int
    start: float
    count: int
    offset: float
    weight: float


class Search:
    """Looks for one stream's `known` symbols, frames × (preamble and body), in one channel of samples."""

    def __init__(self, known: Complex[np.ndarray, "frames symbols"], period: int, oversampling: int) -> None:
        self.known, self.period, self.oversampling = known[:, : 5 * PREAMBLE], period, oversampling

    def _scores(self, samples: np.ndarray) -> Float[np.ndarray, "offsets rows period"]:
        """The preamble's correlation power over the local power: about Exp(1) wherever the preamble is not."""
        from scipy.signal import oaconvolve

        step, rows = self.oversampling, -(-len(samples) // self.period)
        padded = np.pad(samples, (0, rows * self.period - len(samples) + (PREAMBLE - 1) * step))
        matched = oaconvolve(padded / (np.abs(padded).max() or 1.0), pulse.taps(step).astype(np.float32), "same")
        comb = np.zeros((PREAMBLE - 1) * step + 1, np.complex64)
        comb[::step] = 1
        local = oaconvolve(np.abs(matched).astype(float) ** 2, comb.real.astype(float), "valid")
        local += 1e-7 * local.max() + 1e-30
        preamble = self.known[0, :PREAMBLE] / np.sqrt(np.mean(np.abs(self.known[0, :PREAMBLE]) ** 2))
        scores = np.empty((len(_OFFSETS), rows * self.period), np.float32)
        for score, offset in zip(scores, _OFFSETS, strict=True):
            comb[::step] = (preamble * np.exp(2j * np.pi * offset * np.arange(PREAMBLE))).conj()[::-1]
            score[:] = np.abs(oaconvolve(matched, comb, "valid")) ** 2 / local
        return scores.reshape(len(_OFFSETS), rows, self.period)

    def _blocks(self, samples: np.ndarray) -> list[tuple[int, int, float]]:
        """(first sample, frames, offset in symbol rates) of each block with a preamble in it."""
        scores, size, blocks = self._scores(samples), 1, list[tuple[int, int, float]]()
        rows = scores.shape[1]
        while True:
            firsts = np.arange(0, rows, size)
            counts, flat = np.minimum(rows - firsts, size), np.swapaxes(scores, 0, 1).reshape(len(firsts), -1)
            needed = special.gammainccinv(counts, FALSE_FIND / flat.shape[1]) - counts
            margins = (flat.max(axis=1) - counts) / needed
            offsets, places = np.divmod(flat.argmax(axis=1), self.period)
            found = zip(firsts * self.period + places, counts, _OFFSETS[offsets], margins, strict=True)
            blocks = [
                (int(start), int(count), float(offset)) for start, count, offset, margin in found if margin > 1
            ] or blocks
            if size >= rows or margins.max() > 3:
                return blocks
            scores, size = np.add.reduceat(scores, np.arange(0, scores.shape[1], 2), axis=1), 2 * size

    def _read(self, samples: np.ndarray, start: float, count: int, offset: float) -> np.ndarray:
        starts = start + self.period * np.arange(count)
        return np.array([pulse.match(samples, at, self.known.shape[1], self.oversampling, offset) for at in starts])

    def _anchor(self, samples: np.ndarray, start: float, count: int, coarse: float) -> _Anchor | None:
        step, length, total = self.oversampling, self.known.shape[1], len(self.known)
        time = np.arange(length) - (length - 1) / 2
        heard = self._read(samples, start, count, coarse / step)
        trials = np.linspace(-1, 1, 41) / (2 * PREAMBLE)
        tones = (heard * self.known[0].conj())[:, :PREAMBLE] @ np.exp(-2j * np.pi * np.outer(time[:PREAMBLE], trials))
        fine = trials[np.argmax(np.sum(np.abs(tones) ** 2, axis=0))]
        bodies = (heard * np.exp(-2j * np.pi * fine * time))[:, PREAMBLE:]
        fits = np.abs(bodies.conj() @ self.known[:, PREAMBLE:].T) ** 2 / np.mean(np.abs(self.known[0]) ** 2)
        fits /= np.sum(np.abs(bodies) ** 2, axis=1, keepdims=True) + 1e-300
        votes = np.sum([np.roll(fit, -row) for row, fit in enumerate(fits)], axis=0)
        if votes.max() < special.gammainccinv(count, 1e-4 / total):
            return None
        frame, offset = int(np.argmax(votes)), (coarse + fine) / step
        sent = self.known[(frame + np.arange(count)) % total]
        slope = pulse.slope(sent)
        for _ in range(3):  # Gauss–Newton on the timing and the offset, with each frame's gain left free
            heard = self._read(samples, start, count, offset)
            gains = (np.vecdot(sent, heard) / np.vecdot(sent, sent))[:, None]
            rest = heard - gains * sent
            late, turn = (
                np.vdot(change, rest).real / np.vdot(change, change).real
                for change in (gains * slope, 2j * np.pi * time * gains * sent)
            )
            start, offset = start - step * float(np.clip(late, -0.3, 0.3)), offset + turn / step
        return _Anchor(
            frame, start, count, offset, float(np.sum(np.abs(gains) ** 2) / np.mean(np.abs(rest) ** 2 + 1e-300))
        )

    def _runs(self, anchors: list[_Anchor]) -> list[list[_Anchor]]:
        gaps = np.diff([anchor.start for anchor in anchors])
        counts = np.maximum(np.round(gaps / self.period), 1)
        slips = gaps - counts * self.period
        drift = (
            np.clip(np.median(slips / counts), -MAX_DRIFT * self.period, MAX_DRIFT * self.period)
            if len(gaps) > 3
            else 0.0
        )
        runs = [anchors[:1]]
        for (earlier, later), frames, slip in zip(pairwise(anchors), counts, slips - drift * counts, strict=True):
            error = 0.4 * np.sqrt((1 / earlier.weight + 1 / later.weight) / self.known.shape[1])  # in symbols
            in_step = abs(slip) < (0.05 + 8 * error) * self.oversampling + (len(gaps) <= 3) * MAX_DRIFT * self.period
            if in_step and (later.frame - earlier.frame - frames) % len(self.known) == 0:
                runs[-1].append(later)
            else:
                runs.append([later])
        return runs

    def _frames_of(self, run: list[_Anchor], length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        total, weights = len(self.known), np.array([anchor.weight for anchor in run])
        numbers = run[0].frame + np.array([round((anchor.start - run[0].start) / self.period) for anchor in run])
        middles = numbers + np.array([anchor.count - 1 for anchor in run]) / 2
        slips = np.array([anchor.start for anchor in run]) - numbers * self.period
        line = np.polyfit(middles, slips, int(len(run) > 4), w=np.sqrt(weights / weights.max()))
        wanted = np.arange(numbers[0], numbers[-1] + run[-1].count)
        laps = wanted // total
        main = laps == np.bincount(laps).argmax()
        if run[0].count > 1 and np.count_nonzero(~main) < 2 * run[0].count:
            wanted = wanted[main]  # the rest are a block's frames of noise from before or after the burst
        starts = wanted * self.period + np.polyval(line, wanted)
        inside = (starts >= 0) & (starts + self.period - pulse.SPAN * self.oversampling <= length + 1)
        offset = np.average([anchor.offset for anchor in run], weights=weights)
        return wanted[inside] % total, starts[inside], np.full(np.count_nonzero(inside), offset)

    def _in_window(self, samples: np.ndarray) -> Found:
        anchors = [anchor for block in self._blocks(samples) if (anchor := self._anchor(samples, *block))]
        runs = self._runs(anchors) if anchors else []
        # The anchors either side of a break may hold the break itself.
        kept = [run[number > 0 : len(run) - (number < len(runs) - 1)] for number, run in enumerate(runs)]
        parts = [self._frames_of(run, len(samples)) for run in kept if run]
        frames, starts, offsets = map(np.concatenate, zip((np.empty(0, int), [], []), *parts, strict=True))
        once = np.sort(np.unique(frames, return_index=True)[1])
        return Found(frames[once], starts[once], offsets[once], tuple(round(run[0].start) for run in runs[1:]))

    def find(self, samples: Complex[np.ndarray, " samples"]) -> Found:
        """Each frame at most once. A long capture is searched a stretch at a time, up to the first full burst."""
        hop = (len(self.known) + 16) * self.period
        best, first = None, 0
        for at in range(0, max(len(samples) - hop, 1), hop):
            found = self._in_window(samples[at : at + 2 * hop])
            if best and len(best.frames) and len(found.frames) <= len(best.frames):
                break
            best, first = found, at
        assert best
        return Found(best.frames, best.starts + first, best.offsets, tuple(first + at for at in best.breaks))
