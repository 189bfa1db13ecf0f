"""Times each engine on a topic's backlog, from the job's start until its last row is visible."""

import sys
from collections.abc import Collection, Iterable
from functools import partial

import harness
from peers.bench import Bench
from peers.engines import NATIVE, READ_LOOP, SLOW_PEERS, Engine
from peers.inputs import Backlog
from peers.jobs import EngineFailure, Job
from peers.output import Output
from peers.process import TICK_S
from peers.results import Metrics, Trial, note

# A warm-up run reads the timed run's number of records divided by this.
WARM_UP_DIVISOR = 5


def throughput_metrics(backlog: Backlog, cost: harness.Cost) -> Metrics:
    return {"records": backlog.records, "records_per_cpu_s": backlog.records / max(cost.cpu_s, TICK_S), **vars(cost)}


def read_loop_command(bench: Bench, backlog: Backlog) -> harness.Command:
    argv = [bench.baseline_binary, "read", bench.kafka.brokers, backlog.topic, str(backlog.records)]
    return harness.Command(READ_LOOP, argv)


def warm_topic(bench: Bench, backlog: Backlog) -> None:
    """Reads the topic once, untimed. Over loopback, the reader pays for paging in the broker's log."""
    if bench.results.warm:
        run_command(read_loop_command(bench, backlog))


def run_job(bench: Bench, engine: Engine, backlog: Backlog) -> Metrics:
    warm_topic(bench, backlog)
    with bench.job_run(engine, backlog.job, backlog.topic, backlog.table) as job_run:
        process, started = engine.start(job_run)
        done = Output(bench.kafka, job_run, backlog.expected).finish(engine, process)
    return throughput_metrics(backlog, harness.Cost(done.cpu_s - started.cpu_s, done.at_s - started.at_s, done.peak_mb))


def run_command(command: harness.Command) -> harness.Cost:
    try:
        return harness.measure(command)
    except SystemExit as failed:
        raise EngineFailure(failed.code) from failed


def run_read_loop(bench: Bench, backlog: Backlog) -> Metrics:
    warm_topic(bench, backlog)
    return throughput_metrics(backlog, run_command(read_loop_command(bench, backlog)))


def compare(bench: Bench, part: str, timed: Backlog, records: int, only_once: Collection[str] = ()) -> None:
    warm_up = bench.inputs.generated(timed.job, records // WARM_UP_DIVISOR)
    with bench.engines(NATIVE) as engines:

        def trials(backlog: Backlog) -> dict[str, Trial]:
            jobs: dict[str, Trial] = {name: partial(run_job, bench, each, backlog) for name, each in engines.items()}
            if READ_LOOP in bench.selected_engines:
                jobs[READ_LOOP] = partial(run_read_loop, bench, backlog)
            return jobs

        bench.results.run_interleaved(part, timed.job.name, trials(timed), trials(warm_up), only_once)


def generated(bench: Bench, jobs: Iterable[Job], records: int) -> None:
    for job in jobs:
        compare(bench, "throughput", bench.inputs.generated(job, records), records, only_once=SLOW_PEERS)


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
