"""What streamhost costs by itself: a topic against a file, a backlog on many partitions, and an idle pipeline."""

import time
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from harness import Command
from peers import rows
from peers.bench import Bench
from peers.engines import STREAMHOST, Streamhost
from peers.inputs import Backlog
from peers.jobs import RELAY, SF, EngineFailure, Job
from peers.output import Output
from peers.results import Metrics, Trial
from peers.start import RECORDS as FEW_RECORDS
from peers.throughput import run_command

FROM_TOPIC = "from a topic"
FROM_FILE = "from a file"
MANY_PARTITIONS = 1000
# Enough for each partition to have far more than its share of the memory for fetching.
MAX_SPREAD_RECORDS = 2_000_000
THROTTLED = "streamhost, --rate 1000"
WHOLE_TOPIC = "--until-end", "--drain"


def run_to_files(bench: Bench, backlog: Backlog, flags: Sequence[str | Path]) -> Metrics:
    output = bench.work / "sources"
    argv: list[str | Path] = [bench.streamhost, "run", backlog.job.manifest, "--workers", str(bench.parallelism)]
    argv += ["--brokers", bench.kafka.brokers, f"--set=topic={backlog.topic}", "--output", output, *flags]
    cost = run_command(Command(STREAMHOST, argv, output))
    for name, expected in zip(backlog.job.outputs, backlog.expected, strict=True):
        rows.verify(expected, output / f"{name}.jsonl")
    return vars(cost)


def sources(bench: Bench, jobs: Iterable[Job], records: int) -> None:
    """Runs each job to files, from its topic and from the file that filled the topic."""
    for job in jobs:
        backlog = bench.inputs.generated(job, records)
        trials: dict[str, Trial] = {
            FROM_TOPIC: partial(run_to_files, bench, backlog, WHOLE_TOPIC),
            # With --replay, windows close as the file is read, as they do on the topic.
            FROM_FILE: partial(run_to_files, bench, backlog, ["--input", bench.inputs.file(job, records), "--replay"]),
        }
        bench.results.run_interleaved("sources", job.name, trials, {})


def relay_backlog(bench: Bench, topic: str, expected_rows: int) -> Metrics:
    output = bench.work / "partitions"
    argv: list[str | Path] = [bench.streamhost, "run", RELAY.manifest, "--brokers", bench.kafka.brokers, "--until-end"]
    cost = run_command(Command(STREAMHOST, [*argv, f"--set=topic={topic}", "--output", output], output))
    lines = (output / "calls.jsonl").read_bytes().count(b"\n")
    if lines != expected_rows:
        raise EngineFailure(f"it wrote {lines:,} rows, where {expected_rows:,} were expected")
    return vars(cost)


def relay_throttled(bench: Bench, topic: str, seconds: float) -> Metrics:
    engine = Streamhost(bench.streamhost, bench.kafka.brokers, bench.parallelism, flags=["--rate", "1000"])
    with bench.job_run(engine, RELAY, topic, None) as job_run:
        process, started = engine.start(job_run)
        time.sleep(seconds)
        done = process.usage()
        engine.stop()
        if not any(bench.kafka.stable_offsets(job_run.topics).values()):
            raise EngineFailure("it wrote no rows")
    return {"cpu_s": done.cpu_s, "wall_s": done.at_s - started.at_s, "peak_mb": done.peak_mb}


def partitions(bench: Bench, records: int, seconds: float) -> None:
    """Filters a backlog that is spread over many partitions: as fast as it can, and slowly."""
    records = min(records, MAX_SPREAD_RECORDS)
    file = bench.inputs.file(SF, records)
    topic = f"{bench.inputs.prefix}-spread"
    with file.open("rb") as calls:
        arrests = sum(b'"disposition":"ARR"' in call for call in calls)
    try:
        bench.inputs.fill(SF, file, topic, MANY_PARTITIONS)
        trials: dict[str, Trial] = {
            STREAMHOST: partial(relay_backlog, bench, topic, arrests),
            THROTTLED: partial(relay_throttled, bench, topic, seconds),
        }
        bench.results.run_interleaved("partitions", RELAY.name, trials, {})
    finally:
        bench.kafka.delete_all(topic)


def stay_idle(bench: Bench, backlog: Backlog, seconds: float) -> Metrics:
    engine = bench.engine(STREAMHOST)
    with bench.job_run(engine, backlog.job, backlog.topic, backlog.table) as job_run:
        process = engine.start(job_run).process
        output = Output(bench.kafka, job_run, backlog.expected)
        output.await_rows(process)
        # The last checkpoint follows the last row.
        time.sleep(seconds / 3)
        before = process.usage()
        time.sleep(seconds)
        after = process.usage()
        output.finish(engine, process)
    return {"percent_of_core": 100 * (after.cpu_s - before.cpu_s) / (after.at_s - before.at_s)}


def idle(bench: Bench, records: int, seconds: float) -> None:
    """Measures the SF job once it has read all of its topic."""
    backlog = bench.inputs.generated(SF, min(records, FEW_RECORDS))
    bench.results.run_interleaved("idle", SF.name, {STREAMHOST: partial(stay_idle, bench, backlog, seconds)}, {})
