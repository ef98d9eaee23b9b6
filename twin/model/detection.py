"""Detection probability of a square-law detector that knows its noise level."""

import math

from twin.model.system import Fluctuation


def detection_probability(snr: float, pfa: float, fluctuation: Fluctuation) -> float:
    """Pd = Pfa^(1/(1+SNR)) for Swerling I, and Marcum's Q₁(√(2 SNR), √(−2 ln Pfa)) for a steady target."""
    if fluctuation == "swerling1" or snr == 0:
        return math.pow(pfa, 1 / (1 + snr))
    from scipy.stats import ncx2

    return float(ncx2.sf(-2 * math.log(pfa), 2, 2 * min(snr, 1e6)))


def required_snr(pd: float, pfa: float, fluctuation: Fluctuation) -> float:
    """The SNR at which `detection_probability` reaches `pd`, for 0 < pfa < pd < 1."""
    if fluctuation == "swerling1":
        return math.log(pfa) / math.log(pd) - 1
    from scipy.optimize import brentq

    return float(brentq(lambda snr: detection_probability(snr, pfa, fluctuation) - pd, 0, 1e4))
