"""The two ends of a live link: the one that sends bursts and listens, and the emulator that answers."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex

from twin.errors import TwinError, require
from twin.hardware import sockets
from twin.hardware.emulator import Emulator
from twin.hardware.sockets import MESSAGE_SAMPLES, Decoder, encode, socket
from twin.notes import Notes, logger
from twin.parallel import one_thread
from twin.progress import track


@dataclass(frozen=True)
class Link:
    """`latency` is the most samples by which the reply may lag."""

    transmit: str = sockets.TRANSMIT
    receive: str = sockets.RECEIVE
    timeout_s: float = 10.0
    latency: int = 4096


class Radio:
    """A peer that takes the antennas' samples and returns `outputs` channels, in step or running freely."""

    def __init__(self, push: Any, pull: Any, outputs: int, link: Link) -> None:
        self._push, self._pull, self._decode, self.link = push, pull, Decoder(outputs), link
        self._parts: list[np.ndarray] = []
        self._owed = 0

    @property
    def captured(self) -> Complex[np.ndarray, "outputs samples"]:
        """What the last exchange received, even if it was cut short."""
        return np.hstack([np.empty((self._decode.channels, 0), np.complex64), *self._parts])

    def _take(self) -> int:
        self._parts.append(self._decode(self._pull.recv()))
        self._owed = max(self._owed - self._parts[-1].shape[1], 0)
        return self._parts[-1].shape[1]

    def exchange(self, burst: Complex[np.ndarray, "antennas samples"]) -> Complex[np.ndarray, "outputs longer"]:
        """Send a burst, with zeros after it to push it through the peer's buffers, and capture the reply."""
        zmq, link = require("zmq", "hardware"), self.link
        for _ in range(1000):  # what came before the burst is stale
            if not self._pull.poll(0):
                break
            self._take()
        self._parts, samples = [], np.pad(burst, ((0, 0), (0, 2 * link.latency)))
        total, sent, received, moved = samples.shape[1], 0, 0, time.monotonic()
        poller = zmq.Poller()
        poller.register(self._pull, zmq.POLLIN)
        poller.register(self._push, zmq.POLLOUT)
        with track("Exchanging samples", total) as advance:
            while sent < total or received < total - link.latency or self._owed > link.latency:
                ready, progress = dict(poller.poll(100)), 0
                if self._push in ready:
                    part = samples[:, sent : sent + MESSAGE_SAMPLES]
                    with suppress(zmq.Again):
                        self._push.send(encode(part), zmq.NOBLOCK)
                        sent, self._owed, progress = sent + part.shape[1], self._owed + part.shape[1], 1
                    if sent == total:
                        poller.unregister(self._push)
                if self._pull in ready and received < 3 * total:
                    received += (count := self._take())
                    progress += count
                    advance(count)
                moved = time.monotonic() if progress else moved
                if time.monotonic() - moved > link.timeout_s:
                    silent = (
                        f"nothing took samples from {link.transmit}"
                        if not sent
                        else f"the peer at {link.receive} fell silent"
                    )
                    raise TwinError(
                        f"timed out after {link.timeout_s:g} s: {silent}. {sent} of {total} samples were sent and "
                        f"{received} received. Start `twin emulate` or the flowgraph, and check the addresses and "
                        f"that it returns {self._decode.channels} channels."
                    )
        if not np.isfinite(captured := self.captured).all():
            raise TwinError(f"the peer at {link.receive} sent NaN or infinity. It must send complex64, with tags off.")
        return captured


@contextmanager
def connect(outputs: int, link: Link) -> Iterator[Radio]:
    """Open the two streams."""
    with socket("PUSH", link.transmit, bind=True) as push, socket("PULL", link.receive, bind=False) as pull:
        yield Radio(push, pull, outputs, link)


def _set_surface(emulator: Emulator, message: bytes) -> bytes:
    elements = emulator.channels.elements
    reflection = np.frombuffer(message, "<c8") if len(message) == 8 * elements else None
    if reflection is None or not np.all(np.abs(reflection) <= 1.001):
        return f"the surface takes {elements} complex64 values no larger than 1".encode()
    emulator.apply(reflection.astype(complex))
    return b"ok"


def serve(emulator: Emulator, transmit: str, receive: str, surface: str, idle_s: float | None) -> int:
    """Answer samples and surface commands until nothing moves for `idle_s`. Returns the samples passed."""
    zmq, decode, notes = require("zmq", "hardware"), Decoder(emulator.channels.antennas), Notes()
    with (
        socket("PULL", transmit, bind=False) as pull,
        socket("PUSH", receive, bind=True) as push,
        socket("REP", surface, bind=True) as control,
        one_thread(),
    ):
        logger.info(
            "Ready: pulling from %s, pushing on %s, surface on %s.",
            *map(sockets.full_address, (transmit, receive, surface)),
        )
        passed, waiting, moved = 0, b"", time.monotonic()
        while idle_s is None or time.monotonic() - moved < idle_s:
            readable, writable, _ = zmq.select(
                [control] if waiting else [control, pull], [push] if waiting else [], [], 0.1
            )
            if control in readable:
                control.send(_set_surface(emulator, b"".join(control.recv_multipart())))
            if pull in readable and (samples := decode(pull.recv())).size:
                if not np.isfinite(samples).all():
                    notes.add("Samples that were NaN or infinite are taken as zero. Send complex64, with tags off.")
                waiting = encode(emulator.process(np.where(np.isfinite(samples), samples, 0)))
                passed += samples.shape[1]
            if writable:
                with suppress(zmq.Again):
                    push.send(waiting, zmq.NOBLOCK)
                    waiting = b""
            moved = time.monotonic() if readable or writable else moved
    return passed
