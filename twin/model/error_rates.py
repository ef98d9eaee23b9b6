"""Error rates of Gray-labelled square QAM in Gaussian noise, with the gain known."""

import math


def _tail(distance: float) -> float:
    return math.erfc(distance / math.sqrt(2)) / 2


def qam_error_rates(sinr: float, bits: int) -> tuple[float, float]:
    """(symbol, bit) error rates, summed exactly over every sent and decided level of one axis."""
    levels = 2 ** (bits // 2)
    half_step = math.sqrt(3 * sinr / (levels**2 - 1))  # in standard deviations of one axis's noise
    wrong = flipped = 0.0
    for sent in range(levels):
        for decided in set(range(levels)) - {sent}:
            steps = abs(decided - sent)
            chance = _tail((2 * steps - 1) * half_step)
            if 0 < decided < levels - 1:
                chance -= _tail((2 * steps + 1) * half_step)
            wrong += chance / levels
            flipped += chance / levels * ((sent ^ sent >> 1) ^ (decided ^ decided >> 1)).bit_count()
    return wrong * (2 - wrong), flipped / (bits // 2)
