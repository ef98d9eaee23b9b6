"""Detection probability of a square-law detector that knows its noise level."""

import math

import numpy as np

from twin.model.system import Fluctuation


def detection_probability(snr: float, pfa: float, fluctuation: Fluctuation, spread: float = 0.0) -> float:
    """Pd = Pfa^(1/(1+SNR)) for Swerling I, and Marcum's Q₁(√(2 SNR), √(−2 ln Pfa)) for a steady target.

    The symbols make each frame's SNR vary. With a relative variance `spread`, Pd is averaged over a gamma law,
    which is exact for Gaussian symbols and the best filter.
    """
    from scipy import special

    snrs = np.array([snr])
    if 1e-9 < spread < math.inf:
        snrs = snr * spread * special.gammaincinv(1 / spread, (np.arange(400) + 0.5) / 400)
    if fluctuation == "swerling1":
        return float(np.mean(pfa ** (1 / (1 + snrs))))
    return float(np.mean(1 - special.chndtr(-2 * math.log(pfa), 2, 2 * np.minimum(snrs, 1e4))))


def required_snr(pd: float, pfa: float, fluctuation: Fluctuation) -> float:
    """The SNR at which `detection_probability` reaches `pd`, for 0 < pfa < pd < 1."""
    if fluctuation == "swerling1":
        return math.log(pfa) / math.log(pd) - 1
    from scipy.optimize import brentq

    return float(brentq(lambda snr: detection_probability(snr, pfa, fluctuation) - pd, 0, 1e4))
