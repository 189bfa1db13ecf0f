"""Checks the medians of one benchmark against the project's targets."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import harness
from peers.costs import FROM_FILE, FROM_TOPIC, THROTTLED
from peers.engines import JVM_PEERS, NATIVE, STREAMHOST
from peers.files import DUCKDB
from peers.formats import FORMATS, JSON
from peers.jobs import RELAY, SF
from peers.results import Results
from peers.workers import ONE_WORKER, RELEASED, TWO_WORKERS

FLINK = "Flink"


@dataclass(frozen=True)
class Target:
    measure: str
    part: str
    case: str
    metric: str
    # The figure is a ratio to the best of these. With none, it is the metric itself.
    baselines: Iterable[str]
    must: float
    aim: float | None = None
    ours: str = STREAMHOST

    @property
    def more_is_better(self) -> bool:
        return self.metric == "records_per_cpu_s"

    def verdict(self, figure: float, bound: float | None) -> str:
        if bound is None:
            return ""
        is_met = figure >= bound if self.more_is_better else figure <= bound
        return f"{'at least' if self.more_is_better else 'at most'} {bound:.3g}: {'held' if is_met else 'MISSED'}"


def targets(results: Results) -> Iterator[Target]:
    jobs = results.cases("throughput")
    for job in jobs:
        yield Target("records a CPU-second", "throughput", job, "records_per_cpu_s", [FLINK], 3, 5)
    for job in jobs:
        yield Target("peak memory", "throughput", job, "peak_mb", [FLINK], 0.2, 0.1)
    for job in jobs:
        yield Target("CPU time with the sandbox", "throughput", job, "cpu_s", [NATIVE], 1.15)
    for job in results.cases("sources"):
        yield Target("CPU time from a topic", "sources", job, "cpu_s", [FROM_FILE], 1.5, 1.1, FROM_TOPIC)
    for case in results.cases("files"):
        yield Target("CPU time from a file", "files", case, "cpu_s", [DUCKDB], 0.4, 0.3)
    for case in results.cases("workers"):
        yield Target("CPU time with 2 workers", "workers", case, "cpu_s", [ONE_WORKER], 1.15, ours=TWO_WORKERS)
    for case in results.cases("workers"):
        yield Target("CPU time with 1 worker", "workers", case, "cpu_s", [RELEASED], 1, ours=ONE_WORKER)
    for job in results.cases("formats"):
        for binary in FORMATS:
            yield Target(f"CPU time on {binary.name}", "formats", job, "cpu_s", [JSON], 1, ours=binary.name)
    for ours, pace in (STREAMHOST, "at full speed"), (THROTTLED, "throttled"):
        yield Target(f"peak MB on many partitions, {pace}", "partitions", RELAY.name, "peak_mb", [], 200, ours=ours)
    yield Target("percent of a core when idle", "idle", SF.name, "percent_of_core", [], 0.5)
    yield Target("p99 latency", "latency", RELAY.name, "p99_ms", JVM_PEERS, 1, 0.5)


def evaluate(results: Results, target: Target) -> list[str] | None:
    """A table row for a target, or None if streamhost or all of the target's baselines were not measured."""
    figure = results.median(target.part, target.case, target.ours, target.metric)
    medians = {
        baseline: results.median(target.part, target.case, baseline, target.metric) for baseline in target.baselines
    }
    measured = [(median, baseline) for baseline, median in medians.items() if median]
    if figure is None or (medians and not measured):
        return None
    against = ""
    if measured:
        best, against = max(measured) if target.more_is_better else min(measured)
        figure /= best
    if absent := [baseline for baseline, median in medians.items() if median is None]:
        against += f", without {' or '.join(absent)}"
    verdicts = [target.verdict(figure, bound) for bound in (target.must, target.aim)]
    return [target.measure, target.case, against, f"{figure:.3g}", *verdicts]


def print_targets(results: Results) -> None:
    if rows := [row for target in targets(results) if (row := evaluate(results, target))]:
        print("\n## Targets")
        harness.print_table([["measure", "job", "against", "figure", "must", "aim"], *rows])
