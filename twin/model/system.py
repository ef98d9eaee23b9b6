"""Powers, noise levels and the radar's requirement, in SI units."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from jaxtyping import Float

from twin import limits
from twin.errors import InputError

Fluctuation = Literal["swerling1", "steady"]

SMALLEST, LARGEST = 1e-60, 1e60
"""Powers and variances in this range can be multiplied and divided without overflow."""


@dataclass(frozen=True)
class System:
    """Everything beside the channels that the design problem needs.

    `user_noise_w` is one value for all users or one for each. `snr_floor_db` is −inf where there is no
    floor. The target's amplitude α has E|α|² = `target_variance` and is drawn anew for each frame: complex
    Gaussian for "swerling1", of fixed size and uniform phase for "steady".
    """

    power_w: float
    user_noise_w: float | tuple[float, ...]
    radar_noise_w: float
    target_variance: float
    slots: int
    snr_floor_db: float
    fluctuation: Fluctuation = "swerling1"

    def __post_init__(self) -> None:
        for name in ("power_w", "user_noise_w", "radar_noise_w", "target_variance"):
            values = np.asarray(getattr(self, name), dtype=float).ravel()
            if not values.size or not np.all((values >= SMALLEST) & (values <= LARGEST)):
                raise InputError(
                    f"{name} is {getattr(self, name)}. Give a positive value in linear units, not decibels, "
                    f"from {SMALLEST:g} to {LARGEST:g}."
                )
            if values.size > 1 and name != "user_noise_w":
                raise InputError(f"{name} has {values.size} values. Give one.")
            object.__setattr__(self, name, float(values[0]) if values.size == 1 else tuple(values.tolist()))
        if not 1 <= self.slots <= limits.SLOTS or self.slots != int(self.slots):
            raise InputError(f"slots is {self.slots}. Give a whole number from 1 to {limits.SLOTS}.")
        if not self.snr_floor_db <= 600:
            raise InputError(f"snr_floor_db is {self.snr_floor_db}. Give decibels, or -inf for no floor.")
        if self.fluctuation not in get_args(Fluctuation):
            raise InputError(f"fluctuation is {self.fluctuation!r}. Give 'swerling1' or 'steady'.")
        object.__setattr__(self, "slots", int(self.slots))
        object.__setattr__(self, "snr_floor_db", float(self.snr_floor_db))

    @property
    def snr_floor(self) -> float:
        """Γ as a power ratio; zero where there is no floor."""
        return math.pow(10, self.snr_floor_db / 10)

    def check_sizes(self, users: int, antennas: int) -> None:
        """Refuse a system that does not fit channels of these sizes."""
        if isinstance(self.user_noise_w, tuple) and len(self.user_noise_w) != users:
            raise InputError(f"user_noise_w has {len(self.user_noise_w)} values. Give 1, or {users}: one a user.")
        if (users + antennas) * self.slots > limits.SAMPLES_PER_FRAME:
            raise InputError(f"slots makes frames past the limit of {limits.SAMPLES_PER_FRAME} symbols. Use fewer.")

    def noise_of(self, users: int) -> Float[np.ndarray, " users"]:
        """σ_k² for each of that many users."""
        self.check_sizes(users, 0)
        return np.full(users, self.user_noise_w, dtype=float)
