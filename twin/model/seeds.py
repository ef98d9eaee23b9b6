"""Random streams that depend only on the seed, their purpose and their place, never on the order of work."""

import zlib

import numpy as np


def generator(seed: int, purpose: str, *place: int) -> np.random.Generator:
    """The stream for one purpose, such as "design", at one place, such as a draw's index."""
    key = (zlib.crc32(purpose.encode()), *place)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def complex_normal(rng: np.random.Generator, *shape: int, power: float | np.ndarray = 1.0) -> np.ndarray:
    """Independent CN(0, power) values. A longer request starts with the values of a shorter one."""
    parts = rng.standard_normal((*shape, 2))
    parts *= np.sqrt(np.asarray(power) / 2)[..., None]
    return parts.view(np.complex128)[..., 0]
