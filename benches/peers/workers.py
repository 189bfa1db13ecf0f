"""Times one worker against two, and against the previous release, from Kafka and from files."""

import os
import shlex
from collections.abc import Iterable
from contextlib import closing
from functools import partial
from typing import NamedTuple

from harness import Command
from peers import files
from peers.bench import Bench
from peers.engines import STREAMHOST, Streamhost
from peers.inputs import Backlog
from peers.jobs import Job
from peers.results import Metrics, Trial, note
from peers.throughput import WARM_UP_DIVISOR, run_job

ONE_WORKER = "1 worker"
TWO_WORKERS = "2 workers"
RELEASED = "1 worker, previous release"
TWO_RUNS = "2 runs on halves"


class Variant(NamedTuple):
    name: str
    binary: str
    workers: int


def variants(bench: Bench) -> list[Variant]:
    current = [Variant(ONE_WORKER, bench.streamhost, 1), Variant(TWO_WORKERS, bench.streamhost, 2)]
    if released := os.environ.get("STREAMHOST_RELEASED"):
        return [*current, Variant(RELEASED, released, 1)]
    note("the previous release was skipped, since STREAMHOST_RELEASED is not set")
    return current


def run_from_kafka(bench: Bench, variant: Variant, backlog: Backlog) -> Metrics:
    with closing(Streamhost(variant.binary, bench.kafka.brokers, variant.workers)) as engine:
        return run_job(bench, engine, backlog)


def two_runs_on_halves(bench: Bench, calls: files.Calls) -> Command:
    """Two processes that share nothing, which shows what a second core costs with no shuffle."""

    def run_on(half: str, years_back: range) -> str:
        file = files.write_copies(calls.once, years_back, calls.copies.with_name(f"{half}.jsonl"))
        command = calls.streamhost_command(bench.streamhost, file, 1, calls.output / half)
        return shlex.join(map(str, command.argv))

    first = run_on("first", range(files.COPIES // 2))
    second = run_on("second", range(files.COPIES // 2, files.COPIES))
    return Command(TWO_RUNS, ["sh", "-c", f"{first} & {second}; status=$?; wait $! && exit $status"], calls.output)


def measure(bench: Bench, jobs: Iterable[Job], records: int) -> None:
    if STREAMHOST not in bench.selected_engines:
        return
    compared = variants(bench)

    def trials(backlog: Backlog) -> dict[str, Trial]:
        return {variant.name: partial(run_from_kafka, bench, variant, backlog) for variant in compared}

    for job in jobs:
        timed = bench.inputs.generated(job, records)
        warm_up = bench.inputs.generated(job, records // WARM_UP_DIVISOR)
        bench.results.run_interleaved("workers", job.name, trials(timed), trials(warm_up))

    with files.calls_in_files(bench) as calls:
        for case, file in calls.cases().items():
            commands = {each.name: calls.streamhost_command(each.binary, file, each.workers) for each in compared}
            if file == calls.copies:
                commands[TWO_RUNS] = two_runs_on_halves(bench, calls)
            files.compare(bench, "workers", case, calls.expected(file), commands)
