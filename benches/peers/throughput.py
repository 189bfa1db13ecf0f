"""Times each engine on a topic's backlog, from the job's start until its last row is visible."""

import sys
from collections.abc import Iterable
from functools import partial

import harness
from peers.bench import Bench
from peers.engines import NATIVE, READ_LOOP, Engine
from peers.inputs import Backlog
from peers.jobs import Failure, Job
from peers.output import Output
from peers.process import TICK_S
from peers.results import Figures, Trial, note

WARM_UP_SHARE = 5


def figures(backlog: Backlog, cost: harness.Cost) -> Figures:
    return {"records": backlog.records, "records_per_cpu_s": backlog.records / max(cost.cpu_s, TICK_S), **vars(cost)}


def run_job(bench: Bench, engine: Engine, backlog: Backlog) -> Figures:
    with bench.task(engine, backlog.job, backlog.topic, backlog.table) as task:
        process, began = engine.start(task)
        done = Output(bench.kafka, task, backlog.expected).finish(engine, process)
    return figures(backlog, harness.Cost(done.cpu_s - began.cpu_s, done.at_s - began.at_s, done.peak_mb))


def run_command(command: harness.Command) -> harness.Cost:
    try:
        return harness.measure(command)
    except SystemExit as failed:
        raise Failure(failed.code) from failed


def only_read(bench: Bench, backlog: Backlog) -> Figures:
    argv = [bench.limits, "read", bench.kafka.brokers, backlog.topic, str(backlog.records)]
    return figures(backlog, run_command(harness.Command(READ_LOOP, argv)))


def compare(bench: Bench, part: str, timed: Backlog, records: int) -> None:
    warm_up = bench.inputs.generated(timed.job, records // WARM_UP_SHARE)
    with bench.engines(NATIVE) as engines:

        def trials(backlog: Backlog) -> dict[str, Trial]:
            jobs: dict[str, Trial] = {name: partial(run_job, bench, each, backlog) for name, each in engines.items()}
            if READ_LOOP in bench.chosen:
                jobs[READ_LOOP] = partial(only_read, bench, backlog)
            return jobs

        bench.results.take_turns(part, timed.job.name, trials(timed), trials(warm_up))


def generated(bench: Bench, jobs: Iterable[Job], records: int) -> None:
    for job in jobs:
        compare(bench, "throughput", bench.inputs.generated(job, records), records)


def real(bench: Bench, jobs: Iterable[Job], records: int) -> None:
    """The real files are too small to warm a JVM, so generated records do that here too."""
    data = harness.real_data()
    if data is None:
        note("the real files were skipped, since STREAMHOST_REAL_DATA is not set")
        return
    for job in jobs:
        if job.real:
            source, table = (data.absolute() / name for name in job.real)
            if not source.exists():
                sys.exit(f"{source} was not found; correct STREAMHOST_REAL_DATA, or unset it")
            compare(bench, "real", bench.inputs.real(job, source, table), records)
