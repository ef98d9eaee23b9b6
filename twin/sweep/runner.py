"""Running an experiment's missing draws into its folder."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from twin.channels import Source, open_source
from twin.errors import InputError, TwinError
from twin.model import Channels
from twin.notes import logger
from twin.parallel import worker_count
from twin.progress import track
from twin.scenario import Scenario
from twin.stages.channels import header, without_paths
from twin.stages.design import DesignTask
from twin.stages.stored import tuned
from twin.sweep.experiment import Experiment, Point, load_experiment
from twin.sweep.folder import Finished, Folder
from twin.sweep.summary import Summary, summarise
from twin.sweep.workers import locally, on_dask
from twin.version import __version__

KEEP_EVERY_S = 2.0
"""Finished draws reach the disk this often, which bounds what `kill -9` can cost."""

_NO_RESULT = {"validation": True, "impairments": True, "channel": {"draws"}, "design": {"scheme"}}
_NO_CHANNEL = _NO_RESULT | {
    "design": True,
    "radar": True,
    "bs": {"power_w"},
    "target": {"rcs_m2", "variance", "fluctuation"},
    "users": {"__all__": {"noise_w"}},
}


def _channel_key(scenario: Scenario) -> str:
    return repr(scenario.model_dump(exclude=_NO_CHANNEL))  # type: ignore[arg-type]


class _Run:
    """Points that differ only in power, noise, floor or solver share one source, and so one trace a draw."""

    def __init__(self, experiment: Experiment, folder: Folder) -> None:
        self.experiment, self.folder = experiment, folder
        self.groups: dict[str, list[Point]] = defaultdict(list)
        for point in experiment.points:
            self.groups[_channel_key(point.scenario)].append(point)
        self.sources: dict[int, Source] = {}
        for points in self.groups.values():
            self.sources |= dict.fromkeys((point.number for point in points), open_source(points[0].scenario))
        self.failures: list[tuple[int, int, str]] = []
        self.sent: dict[tuple[int, int], Channels] = {}
        self.finished: dict[int, Finished] = defaultdict(dict)
        self.kept_at = time.monotonic()

    def manifest(self) -> dict[str, Any]:
        """Results may be mixed only while `identity` stays the same."""
        experiment, settings = self.experiment, self.experiment.settings
        points = [
            point.scenario.model_dump(exclude=_NO_RESULT)  # type: ignore[arg-type]
            | {"backend": self.sources[point.number].backend, "scene_digest": self.sources[point.number].digest}
            for point in experiment.points
        ]
        values = [point.values for point in experiment.points]
        sweep = {key: [value[key] for value in values] for key in settings.sweep}
        identity = {"twin": __version__, "schemes": experiment.schemes, "sweep": sweep, "scenario": points}
        about = {"name": experiment.name, "draws": settings.draws, "figure": settings.figure.model_dump()}
        return about | {"values": values, "failures": sorted(self.failures), "identity": identity}

    def fail(self, point: int, draw: int, why: str) -> None:
        """Record a draw that gave no result. A resumed run tries it again."""
        self.failures.append((point, draw, why))
        if len(self.failures) <= 5:
            logger.warning("Draw %d of point %d failed: %s", draw, point, why)

    def tasks(self, missing: dict[int, set[int]]) -> Iterator[tuple[tuple[int, int], DesignTask]]:
        """The missing draws. Channels are made here, so that results cannot depend on the worker."""
        draws = range(self.experiment.settings.draws)
        for points in self.groups.values():
            source = self.sources[points[0].number]
            made, traced = lru_cache(maxsize=1)(source.draw), source.backend == "raytracing"
            order = ((p, d) for d in draws for p in points) if traced else ((p, d) for p in points for d in draws)
            for point, draw in (pair for pair in order if pair[1] in missing[pair[0].number]):
                try:
                    self.sent[point.number, draw] = channels = without_paths(made(draw))
                except Exception as error:
                    self.fail(point.number, draw, f"{type(error).__name__}: {error}")
                    continue
                scenario = point.scenario
                given = (replace(channels, site=None), scenario.system(), scenario.design, self.experiment.schemes)
                yield (point.number, draw), DesignTask(*given, scenario.seed, draw)

    def keep(self, *, when_due: bool = False) -> None:
        """Write the finished draws."""
        if when_due and time.monotonic() < self.kept_at + KEEP_EVERY_S:
            return
        for number in list(self.finished):
            scenario = self.experiment.points[number].scenario
            described = tuned(header(scenario, self.sources[number]), len(scenario.each_user), "design", {})[0]
            self.folder.add(number, described, self.finished.pop(number))
        self.kept_at = time.monotonic()

    def work(self, workers: int | None, scheduler: str | None) -> None:
        """Run whatever the folder lacks."""
        wanted = range(self.experiment.settings.draws)
        missing = {
            point.number: set(wanted) - self.folder.index(point.number).keys() for point in self.experiment.points
        }
        count, total = sum(map(len, missing.values())), len(missing) * len(wanted)
        if count < total:
            logger.info("Resuming: %d of %d draws are already done.", total - count, total)
        if not count:
            return
        tasks = self.tasks(missing)
        outcomes = on_dask(tasks, scheduler) if scheduler else locally(tasks, min(worker_count(workers), count))
        try:
            with track("Sweeping", count) as advance, closing(outcomes):
                for outcome in outcomes:
                    if outcome:
                        (point, draw), designs = outcome
                        channels = self.sent.pop((point, draw))
                        if isinstance(designs, str):
                            self.fail(point, draw, designs)
                        else:
                            self.finished[point][draw] = channels, designs
                        advance(1)
                    self.keep(when_due=True)
        finally:
            self.keep()


def run_sweep(
    experiment: str | Path,
    output: str | Path,
    overrides: Mapping[str, Any] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Summary:
    """Run an experiment into a folder, or finish or extend an earlier run there.

    `overrides` takes the experiment's keys, such as `{"draws": 500}`, and its scenario's. The work goes to
    `workers` local processes, by default one a core, or to the Dask `scheduler` at this address.
    """
    if scheduler and workers:
        raise InputError("workers and scheduler cannot go together: a cluster has its own workers. Drop one.")
    loaded, folder = load_experiment(experiment, overrides or {}), Folder(Path(output))
    with folder.locked():
        run = _Run(loaded, folder)
        folder.claim(run.manifest())
        run.work(workers, scheduler)
        folder.claim(run.manifest())
        if len(run.failures) == len(loaded.points) * loaded.settings.draws:
            raise TwinError(f"every draw failed, the first with {run.failures[0][2]}")
        for point in loaded.points:
            folder.gather(point.number)
        return summarise(folder)


def redraw(output: Path) -> Summary:
    """Write a folder's tables and figures again from its stored draws, however many there are so far."""
    folder = Folder(output)
    folder.manifest()
    with folder.locked():
        return summarise(folder)
