"""Measures what a cluster costs against one process: CPU time, bytes through Kafka, and the time to take over.

It uses the jobs, the kept inputs and the environment of peers.py. Every run's rows are verified before it counts.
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
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from confluent_kafka import Consumer, TopicPartition

import harness
from peers import kafka
from peers.bench import Bench
from peers.engines import Engine, Streamhost
from peers.inputs import Backlog, Inputs
from peers.jobs import BACKLOGS, KEYS, PARTITIONS, Failure, Task
from peers.main import CACHE, at_least, some_of
from peers.output import Output
from peers.process import Process, Usage
from peers.results import Figures, Results

SINGLE, CLUSTER = "1 process", "cluster of 2"
PARTS = "bytes", "cost", "takeover"
PATIENCE_S = 300


class Cluster(Engine):
    """Processes with a worker each. The first stands for all, with their CPU time and memory added up."""

    def __init__(self, bench: Bench, size: int) -> None:
        self.bench, self.size = bench, size
        self.members: list[Process] = []

    def command(self, verb: str, task: Task, member: int) -> list[str]:
        table = [f"--set=table={task.table}"] if task.table else []
        argv = [Path(self.bench.streamhost).absolute(), verb, task.job.manifest, "--brokers", self.bench.kafka.brokers]
        argv += [f"--set=topic={task.topic}", f"--set=out={task.out}", *table, "--state", task.folder / str(member)]
        return list(map(str, argv))

    def add(self, task: Task, *flags: str, kind: type[Process] = Process) -> Process:
        argv = [*self.command("run", task, len(self.members)), "--cluster", "--workers", "1", *flags]
        self.members.append(kind(argv, task.folder / f"log-{len(self.members)}"))
        return self.members[-1]

    def start(self, task: Task) -> tuple[Process, Usage]:
        members, began = self.members, Usage(time.monotonic(), 0, 0)

        class First(Process):
            def usage(self) -> Usage:
                each = [Process.usage(member) for member in members]
                return Usage(each[0].at_s, sum(u.cpu_s for u in each), sum(u.peak_mb for u in each))

        first = self.add(task, kind=First)
        for _ in range(1, self.size):
            self.add(task)
        return first, began

    def stop(self) -> None:
        for member in self.members:
            if member.child.poll() is None:
                member.interrupt()

    def close(self) -> None:
        for member in self.members:
            member.kill()


@contextmanager
def cluster(bench: Bench, backlog: Backlog, size: int) -> Iterator[tuple[Cluster, Task]]:
    with ExitStack() as stack:
        engine = Cluster(bench, size)
        task = stack.enter_context(bench.task(engine, backlog.job, backlog.topic, backlog.table))
        stack.callback(bench.kafka.delete_all, f"streamhost.{task.out}.")
        yield stack.enter_context(closing(engine)), task


def cost(bench: Bench, backlog: Backlog, engine: Engine, task: Task) -> Figures:
    process, began = engine.start(task)
    done = Output(bench.kafka, task, backlog.expected).finish(engine, process)
    return {"cpu_s": done.cpu_s, "wall_s": done.at_s - began.at_s, "peak_mb": done.peak_mb}


def alone(bench: Bench, backlog: Backlog) -> Figures:
    engine = Streamhost(bench.streamhost, bench.kafka.brokers, 1)
    with bench.task(engine, backlog.job, backlog.topic, backlog.table) as task:
        return cost(bench, backlog, engine, task)


def shared(bench: Bench, backlog: Backlog) -> Figures:
    with cluster(bench, backlog, 2) as (engine, task):
        return cost(bench, backlog, engine, task)


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting until {what}")
        time.sleep(0.05)


def volumes(bench: Bench, backlog: Backlog, input_bytes: int) -> Figures:
    """Follows the internal topics during a run of its own, since they are trimmed. Sizes are before compression."""
    settings = {"bootstrap.servers": bench.kafka.brokers, "group.id": "bench-reader", "enable.auto.commit": False}
    with (
        cluster(bench, backlog, 1) as (engine, task),
        closing(Consumer({**settings, "auto.offset.reset": "error"})) as reader,
    ):
        process, prefix = engine.add(task, "--until-end"), f"streamhost.{task.out}."
        wait_until("it has made its topics", lambda: any("of the cluster" in line for line in process.said()))
        kinds = {name: name.removeprefix(prefix).partition(".")[0] for name in bench.kafka.topics() if prefix in name}
        topics = [name for name, kind in kinds.items() if kind in ("shuffle", "state")]
        reader.assign([TopicPartition(topic, n, 0) for topic in topics for n in range(PARTITIONS)])
        sizes: Counter[str] = Counter()
        while (messages := reader.consume(100, 0.5)) or process.child.poll() is None:
            for message in messages:
                if message.error():
                    raise Failure(f"a topic was trimmed before it was measured: {message.error()}")
                sizes[kinds[message.topic() or ""]] += len(message.value() or b"")
        if process.child.returncode:
            raise process.failure("it failed")
    return {"input": input_bytes / backlog.records, **{kind: size / backlog.records for kind, size in sizes.items()}}


def status(task: Task, member: int) -> Any:
    for file in (task.folder / str(member)).glob("control-*.json"):
        with urllib.request.urlopen(f"http://{json.loads(file.read_text())['address']}/api/v1/status") as answer:
            return json.load(answer)
    return {"cluster": {"tasks": []}, "steps": []}


def takeover(bench: Bench, backlog: Backlog) -> Figures:
    """From `kill -9` of the only process with any state, until one that has never had it has committed with it all."""
    # Keys are drawn at random from a million. This many have come some way before the input's end closes their window.
    keys = round(1_000_000 * (1 - math.exp(-0.7 * backlog.records / 1_000_000)))

    def held(member: int) -> int:
        return sum(step["state_entries"] for step in status(task, member)["steps"])

    with cluster(bench, backlog, 1) as (engine, task):
        first = engine.add(task, "--rate", str(backlog.records // 25))
        wait_until(f"it holds {keys:,} keys", lambda: held(0) >= keys)
        began = time.monotonic()
        first.child.kill()
        second = engine.add(task)
        wait_until("the state is back", lambda: held(1) >= keys)
        took_s = time.monotonic() - began
        Output(bench.kafka, task, backlog.expected).finish(engine, second)
    return {"takeover_s": took_s}


def print_figures(results: Results) -> None:
    print(f"{results.machine}. Each time is the median (least to most) of {results.turns} verified runs.")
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
    parser.add_argument("--parts", type=some_of(PARTS), default=",".join(PARTS), help="default: %(default)s")
    parser.add_argument("--jobs", type=some_of(BACKLOGS), default=",".join(BACKLOGS), help="default: %(default)s")
    parser.add_argument("--records", type=at_least(1000), default=10_000_000, help="default: %(default)s")
    parser.add_argument("--runs", type=at_least(1), default=3, help="default: %(default)s")
    args = parser.parse_args()
    CACHE.mkdir(parents=True, exist_ok=True)
    broker, binary = kafka.Kafka(kafka.brokers()), harness.streamhost_binary()
    inputs, results = Inputs(broker, binary, CACHE, "bench"), Results(args.runs, {}, None, warm=False)
    with tempfile.TemporaryDirectory(prefix="run-", dir=CACHE) as work:
        bench = Bench(broker, inputs, results, binary, [], 1, CACHE / "peers", Path(work))
        for job in (BACKLOGS[name] for name in args.jobs):
            backlog, size = inputs.generated(job, args.records), inputs.file(job, args.records).stat().st_size
            # This also puts the plugins in the compile cache.
            if "bytes" in args.parts:
                results.attempt("bytes", job.name, CLUSTER, partial(volumes, bench, backlog, size), counts=True)
            trials = {SINGLE: partial(alone, bench, backlog), CLUSTER: partial(shared, bench, backlog)}
            if "cost" in args.parts:
                results.take_turns("cost", job.name, trials, {})
            if "takeover" in args.parts and job == KEYS:
                results.take_turns("takeover", job.name, {CLUSTER: partial(takeover, bench, backlog)}, {})
    print_figures(results)
    return int(any(run.failure for run in results.runs))


if __name__ == "__main__":
    sys.exit(main())
