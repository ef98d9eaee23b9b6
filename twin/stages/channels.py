"""A scenario to draws of channels, in memory or streamed to a file."""

from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import tomli_w

from twin import limits
from twin.channels import Source, open_source
from twin.errors import InputError
from twin.model import Channels
from twin.progress import track
from twin.scenario import Scenario, load_scenario
from twin.stages.stored import is_stored, load_draw, tuned
from twin.store import Provenance, Result, writing
from twin.store.reader import BATCH_BYTES


def provenance_of(scenario: Scenario, scene_digest: str = "") -> Provenance:
    """The scenario as a stored file records it."""
    return Provenance(tomli_w.dumps(scenario.document), str(scenario.source), scenario.seed, scene_digest)


def header(scenario: Scenario, source: Source) -> Result:
    """A result with no draws yet, and the notes raised so far."""
    origin = provenance_of(scenario, source.digest)
    return Result(scenario.system(), (), source.backend, scenario.geometry(), origin, source.notes.texts)


def without_paths(channels: Channels) -> Channels:
    """The same draw, with its positions but not its paths."""
    return replace(channels, site=replace(channels.site, paths=())) if channels.site else channels


def _draws(source: Source, count: int, paths: bool) -> Generator[Channels, None, None]:
    with track("Channels", count) as advance:
        for index in range(count):
            channels = source.draw(index)
            advance(1)
            yield channels if paths else without_paths(channels)


def _draw_bytes(scenario: Scenario) -> int:
    rows, antennas = len(scenario.each_user) + 1, scenario.bs.antennas
    return 16 * (rows * antennas + (rows + antennas) * scenario.elements) + 1000


def _with_draws(scenario: str | Path | Scenario, draws: int | None) -> Scenario:
    return load_scenario(scenario, None if draws is None else {"channel.draws": draws})


def make_channels(scenario: str | Path | Scenario, draws: int | None = None) -> Result:
    """Trace or draw a scenario's channels. Traced ones carry their paths, in `channels[d].site.paths`."""
    scenario = _with_draws(scenario, draws)
    if scenario.channel.draws * _draw_bytes(scenario) > limits.LOADED_BYTES:
        raise InputError(
            f"{scenario.source}: channel.draws is past the limit of {limits.LOADED_BYTES // 2**30} GiB in memory. "
            "Use fewer, or stream them with `twin channels`."
        )
    source = open_source(scenario)
    channels = tuple(_draws(source, scenario.channel.draws, paths=True))
    return replace(header(scenario, source), channels=channels)


def stream_channels(scenario: Scenario, path: Path, *, paths: bool) -> Result:
    """Write the draws in bounded memory. Returns the file's header."""
    source = open_source(scenario)
    size = 1 if paths else max(BATCH_BYTES // _draw_bytes(scenario), 1)
    with writing(path, header(scenario, source), scenario.channel.draws) as writer:
        with closing(_draws(source, scenario.channel.draws, paths)) as draws:
            while batch := tuple(islice(draws, size)):
                writer.append(replace(writer.header, channels=batch))
        writer.header = header(scenario, source)
    return writer.header


def export_channels(
    scenario: str | Path | Scenario, path: str | Path, draws: int | None = None, *, paths: bool = False
) -> None:
    """Write any number of draws to HDF5 in bounded memory, with each traced path too if `paths` is set."""
    stream_channels(_with_draws(scenario, draws), Path(path), paths=paths)


def one_draw(source: str, overrides: Mapping[str, Any], draw: int = 0) -> tuple[Result, int]:
    """One draw of a result file or of a scenario, and the seed to go on with."""
    if is_stored(source):
        result = load_draw(source, draw)
        result, tuning = tuned(result, result.channels[0].users, "validate", overrides)
        return result, tuning.seed
    scenario = load_scenario(source, overrides)
    opened = open_source(scenario)
    channels = opened.draw(draw)
    return replace(header(scenario, opened), channels=(channels,)), scenario.seed
