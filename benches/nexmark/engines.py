"""Runs a query to the end of its input on either engine, and measures what that took."""

import resource
import signal
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from string import Template
from typing import Protocol

from nexmark.queries import HERE
from nexmark.runs import QueryRun
from peers import engines
from peers.output import JOB_TIMEOUT_S
from peers.process import Process, Usage

FLINK = "Flink"
POLL_INTERVAL_S = 0.05
COMMIT_POLL_INTERVAL_S = 0.25


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float


class Engine(Protocol):
    def run(self, run: QueryRun) -> Cost: ...


def ended_children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


@dataclass(frozen=True)
class Streamhost:
    """Starts a process for each run, and counts all of it."""

    binary: str
    workers: int = 1
    flags: Sequence[str] = ()
    timeout_s: float = JOB_TIMEOUT_S

    def start(self, run: QueryRun) -> Process:
        flags = ["--until-end", *(["--drain"] if run.query.drains else []), *self.flags]
        return engines.Streamhost(self.binary, run.kafka.brokers, self.workers, flags=flags).start(run.job_run).process

    def run(self, run: QueryRun) -> Cost:
        cpu_before_s = ended_children_cpu_s()
        started_s = time.monotonic()
        process = self.start(run)
        try:
            status = process.child.wait(self.timeout_s)
        except subprocess.TimeoutExpired as error:
            raise process.failure(f"it did not end in {self.timeout_s} s") from error
        finally:
            process.kill()
        if status:
            raise process.failure(f"it ended with status {status}")
        return Cost(ended_children_cpu_s() - cpu_before_s, time.monotonic() - started_s)


def flink_script(run: QueryRun) -> str:
    files = HERE / "flink/settings.sql", HERE / f"flink/queries/{run.query.name}.sql"
    return Template("\n".join(file.read_text() for file in files)).substitute(
        brokers=run.kafka.brokers,
        topic=run.job_run.topic,
        out=run.job_run.out,
        table=run.job_run.table,
        updates=str(run.query.updates).lower(),
    )


class Flink:
    """Keeps one JVM until `close`, and suspends it between runs. Planning and the cluster's start are not counted."""

    def __init__(self, build: Path, log: Path) -> None:
        self.build = build
        self.log = log
        self.process: Process | None = None

    def run(self, run: QueryRun) -> Cost:
        self.process = self.process or Process(engines.java_command(HERE / "flink", self.build), self.log)
        try:
            return FlinkJob(self.process, run).measure()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self.process:
            self.process.kill()
            self.process = None


class FlinkJob:
    """One run in the JVM, whose commands and answers Main.java describes."""

    def __init__(self, process: Process, run: QueryRun) -> None:
        self.process = process
        self.run = run
        self.earlier_lines = len(process.log_lines())
        self.deadline_s = time.monotonic() + JOB_TIMEOUT_S

    def measure(self) -> Cost:
        script = self.run.job_run.folder / "script.sql"
        script.write_text(flink_script(self.run))
        state = self.run.job_run.folder / "state"
        state.mkdir()
        self.process.child.send_signal(signal.SIGCONT)
        self.process.send_command("start", script, state)
        first = self.await_answer("started")
        if self.run.query.follows_clock:
            last = self.await_totals()
            self.process.send_command("stop")
            self.await_answer("ended")
        else:
            last = self.await_answer("ended")
        # Let the job's cluster shut down before its folder is removed.
        time.sleep(0.5)
        self.process.child.send_signal(signal.SIGSTOP)
        return Cost(last.cpu_s - first.cpu_s, last.at_s - first.at_s)

    def await_answer(self, answer: str) -> Usage:
        while answer not in self.process.log_lines()[self.earlier_lines :]:
            self.sleep(POLL_INTERVAL_S)
        return self.process.usage()

    def await_totals(self) -> Usage:
        """Checks the rows after each commit, with the JVM suspended. A bounded job would drop its last window."""
        topics = self.run.job_run.topics
        checked = self.run.kafka.stable_offsets(topics)
        while True:
            self.sleep(COMMIT_POLL_INTERVAL_S)
            visible = self.run.kafka.stable_offsets(topics)
            if visible == checked:
                continue
            checked = visible
            usage = self.process.usage()
            self.process.child.send_signal(signal.SIGSTOP)
            is_complete = self.run.is_complete()
            self.process.child.send_signal(signal.SIGCONT)
            if is_complete:
                return usage

    def sleep(self, seconds: float) -> None:
        self.process.require_alive()
        if time.monotonic() > self.deadline_s:
            raise self.process.failure(f"it did not finish in {JOB_TIMEOUT_S} s")
        time.sleep(seconds)
