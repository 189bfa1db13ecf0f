"""Measures what a cluster costs against one process: CPU time, bytes through Kafka, and the time to take over.

It uses the jobs, the cached inputs and the environment of peers.py. Every run's rows are verified before it counts.
"""

import argparse
import json
import math
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from confluent_kafka import Consumer, TopicPartition

import harness
from peers import broker, kafka
from peers.arguments import at_least, subset_of
from peers.bench import Bench
from peers.engines import Engine, StartedJob, Streamhost
from peers.inputs import CACHE, Backlog, Inputs
from peers.jobs import BACKLOG_JOBS, KEYS, PARTITIONS, EngineFailure, JobRun
from peers.output import Output
from peers.process import Process, Usage
from peers.results import Metrics, Results

SINGLE = "1 process"
CLUSTER = "cluster of 2"
PARTS = "bytes", "cost", "takeover"
WAIT_TIMEOUT_S = 300


class Cluster(Engine):
    """Processes with one worker each. The first process reports the CPU time and memory of all of them, summed."""

    def __init__(self, bench: Bench, size: int) -> None:
        self.bench = bench
        self.size = size
        self.members: list[Process] = []

    def command(self, verb: str, job_run: JobRun, member: int) -> list[str]:
        table = [f"--set=table={job_run.table}"] if job_run.table else []
        argv = [
            Path(self.bench.streamhost).absolute(),
            verb,
            job_run.job.manifest,
            "--brokers",
            self.bench.kafka.brokers,
        ]
        argv += [
            f"--set=topic={job_run.topic}",
            f"--set=out={job_run.out}",
            *table,
            "--state",
            job_run.folder / str(member),
        ]
        return list(map(str, argv))

    def add(self, job_run: JobRun, *flags: str, kind: type[Process] = Process) -> Process:
        argv = [*self.command("run", job_run, len(self.members)), "--cluster", "--workers", "1", *flags]
        self.members.append(kind(argv, job_run.folder / f"log-{len(self.members)}"))
        return self.members[-1]

    def start(self, job_run: JobRun) -> StartedJob:
        members = self.members
        initial_usage = Usage(time.monotonic(), 0, 0)

        class SummingProcess(Process):
            def usage(self) -> Usage:
                each = [Process.usage(member) for member in members]
                return Usage(each[0].at_s, sum(u.cpu_s for u in each), sum(u.peak_mb for u in each))

        first = self.add(job_run, kind=SummingProcess)
        for _ in range(1, self.size):
            self.add(job_run)
        return StartedJob(first, initial_usage)

    def stop(self) -> None:
        for member in self.members:
            if member.child.poll() is None:
                member.interrupt()

    def close(self) -> None:
        for member in self.members:
            member.kill()


@contextmanager
def cluster(bench: Bench, backlog: Backlog, size: int) -> Iterator[tuple[Cluster, JobRun]]:
    engine = Cluster(bench, size)
    with bench.job_run(engine, backlog.job, backlog.topic, backlog.table) as job_run, closing(engine):
        yield engine, job_run


def cost(bench: Bench, backlog: Backlog, engine: Engine, job_run: JobRun) -> Metrics:
    process, started = engine.start(job_run)
    done = Output(bench.kafka, job_run, backlog.expected).finish(engine, process)
    return {"cpu_s": done.cpu_s, "wall_s": done.at_s - started.at_s, "peak_mb": done.peak_mb}


def single_process_cost(bench: Bench, backlog: Backlog) -> Metrics:
    engine = Streamhost(bench.streamhost, bench.kafka.brokers, 1)
    with bench.job_run(engine, backlog.job, backlog.topic, backlog.table) as job_run:
        return cost(bench, backlog, engine, job_run)


def cluster_cost(bench: Bench, backlog: Backlog) -> Metrics:
    with cluster(bench, backlog, 2) as (engine, job_run):
        return cost(bench, backlog, engine, job_run)


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + WAIT_TIMEOUT_S
    while not condition():
        if time.monotonic() > deadline:
            raise EngineFailure(f"gave up waiting until {what}")
        time.sleep(0.05)


def bytes_per_record(bench: Bench, backlog: Backlog, input_bytes: int) -> Metrics:
    """Reads the internal topics during a separate run, before they are trimmed. Sizes are before compression."""
    settings = {"bootstrap.servers": bench.kafka.brokers, "group.id": "bench-reader", "enable.auto.commit": False}
    with (
        cluster(bench, backlog, 1) as (engine, job_run),
        closing(Consumer({**settings, "auto.offset.reset": "error"})) as reader,
    ):
        process = engine.add(job_run, "--until-end")
        prefix = f"streamhost.{job_run.out}."
        wait_until("it has made its topics", lambda: any("of the cluster" in line for line in process.log_lines()))
        kinds = {name: name.removeprefix(prefix).partition(".")[0] for name in bench.kafka.topics() if prefix in name}
        topics = [name for name, kind in kinds.items() if kind in ("shuffle", "state")]
        reader.assign([TopicPartition(topic, n, 0) for topic in topics for n in range(PARTITIONS)])
        sizes: Counter[str] = Counter()
        while (messages := reader.consume(100, 0.5)) or process.child.poll() is None:
            for message in messages:
                if message.error():
                    raise EngineFailure(f"a topic was trimmed before it was measured: {message.error()}")
                sizes[kinds[message.topic() or ""]] += len(message.value() or b"")
        if process.child.returncode:
            raise process.failure("it failed")
    return {"input": input_bytes / backlog.records, **{kind: size / backlog.records for kind, size in sizes.items()}}


def status(job_run: JobRun, member: int) -> Any:
    for file in (job_run.folder / str(member)).glob("control-*.json"):
        with urllib.request.urlopen(f"http://{json.loads(file.read_text())['address']}/api/v1/status") as response:
            return json.load(response)
    return {"cluster": {"tasks": []}, "steps": []}


def takeover(bench: Bench, backlog: Backlog) -> Metrics:
    """Times a failover: from `kill -9` of the only process, until a new one has restored all state and committed."""
    # Keys are drawn at random from a million. This many distinct keys are expected after 70% of the input, which is
    # well before the end of the input closes their window.
    keys = round(1_000_000 * (1 - math.exp(-0.7 * backlog.records / 1_000_000)))

    def state_entries(member: int) -> int:
        return sum(step["state_entries"] for step in status(job_run, member)["steps"])

    with cluster(bench, backlog, 1) as (engine, job_run):
        first = engine.add(job_run, "--rate", str(backlog.records // 25))
        wait_until(f"it holds {keys:,} keys", lambda: state_entries(0) >= keys)
        started = time.monotonic()
        first.child.kill()
        second = engine.add(job_run)
        wait_until("the state is back", lambda: state_entries(1) >= keys)
        took_s = time.monotonic() - started
        Output(bench.kafka, job_run, backlog.expected).finish(engine, second)
    return {"takeover_s": took_s}


def print_metrics(results: Results) -> None:
    print(f"{results.machine}. Each time is the median (least to most) of {results.repetitions} verified runs.")
    table = [["job", "run", "CPU s", "wall s", "peak MB", "ratio of CPU"]]
    for job in results.cases("cost"):
        single = results.median("cost", job, SINGLE, "cpu_s")
        for kind in (SINGLE, CLUSTER):
            cpu, wall, peak = (results.values("cost", job, kind, name) for name in ("cpu_s", "wall_s", "peak_mb"))
            if cpu and single:
                spreads = harness.spread(cpu, 1), harness.spread(wall, 1), harness.spread(peak, 0)
                table.append([job, kind, *spreads, f"{median(cpu) / single:.2f}"])
    if table[1:]:
        harness.print_table(table)
    table = [["bytes a record", "input", "shuffle", "changelogs"]]
    for run in results.runs:
        if run.part == "bytes" and run.figures:
            table.append([run.case, *(f"{run.figures[kind]:.1f}" for kind in ("input", "shuffle", "state"))])
    if table[1:]:
        harness.print_table(table)
    if seconds := results.values("takeover", KEYS.name, CLUSTER, "takeover_s"):
        print(f"\nTaking over took {harness.spread(seconds, 1)} s.")


def main() -> int:
    parser = argparse.ArgumentParser("cluster.py", description=__doc__)
    parser.add_argument("--parts", type=subset_of(PARTS), default=",".join(PARTS), help="default: %(default)s")
    parser.add_argument(
        "--jobs", type=subset_of(BACKLOG_JOBS), default=",".join(BACKLOG_JOBS), help="default: %(default)s"
    )
    parser.add_argument("--records", type=at_least(1000), default=10_000_000, help="default: %(default)s")
    parser.add_argument("--runs", type=at_least(1), default=3, help="default: %(default)s")
    args = parser.parse_args()
    CACHE.mkdir(parents=True, exist_ok=True)
    client = kafka.Kafka(broker.on_disk())
    binary = harness.streamhost_binary()
    inputs = Inputs(client, binary, CACHE, "bench")
    results = Results(args.runs, {}, None, warm=False)
    with tempfile.TemporaryDirectory(prefix="run-", dir=CACHE) as work:
        bench = Bench(client, inputs, results, binary, [], 1, CACHE / "peers", Path(work))
        for job in (BACKLOG_JOBS[name] for name in args.jobs):
            backlog = inputs.generated(job, args.records)
            size = inputs.file(job, args.records).stat().st_size
            # This also puts the plugins in the compile cache.
            if "bytes" in args.parts:
                results.attempt(
                    "bytes", job.name, CLUSTER, partial(bytes_per_record, bench, backlog, size), record=True
                )
            trials = {
                SINGLE: partial(single_process_cost, bench, backlog),
                CLUSTER: partial(cluster_cost, bench, backlog),
            }
            if "cost" in args.parts:
                results.run_interleaved("cost", job.name, trials, {})
            if "takeover" in args.parts and job == KEYS:
                results.run_interleaved("takeover", job.name, {CLUSTER: partial(takeover, bench, backlog)}, {})
    print_metrics(results)
    return int(any(run.failure for run in results.runs))


if __name__ == "__main__":
    sys.exit(main())
