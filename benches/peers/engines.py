"""Starts and stops a job, in the same way for every engine."""

import hashlib
import shutil
import signal
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from peers.jobs import HERE, EngineFailure, JobRun
from peers.process import STOP_TIMEOUT_S, Process, Usage
from peers.results import note

STREAMHOST = "streamhost"
AT_LEAST_ONCE = "streamhost, at least once"
NATIVE = "native"
READ_LOOP = "read loop"
# The name of each JVM engine, and the folder of its Maven project.
JVM_PEERS = {"Flink": "flink", "Kafka Streams": "streams", "Spark": "spark"}
# These take minutes on a generated backlog, where no target depends on them.
SLOW_PEERS = "Kafka Streams", "Spark"
# Spark's session outlives a job. By default it would declare its executor dead after two minutes of SIGSTOP.
JAVA = "java", "-Dspark.network.timeout=1d"


class StartedJob(NamedTuple):
    process: Process
    # What the process had already used when timing started.
    initial_usage: Usage


class Engine(ABC):
    process: Process | None = None

    @abstractmethod
    def start(self, job_run: JobRun) -> StartedJob:
        """Starts the job, and returns without waiting for it."""

    @abstractmethod
    def stop(self) -> None: ...

    def close(self) -> None:
        """Kills the engine's process, so that the next job starts cold."""
        if self.process:
            self.process.kill()
            self.process = None


class Streamhost(Engine):
    """Starts a new process for each job. The start-up time is part of the measurement."""

    def __init__(
        self, binary: str, brokers: str, workers: int, parameters: Sequence[str] = (), flags: Sequence[str] = ()
    ) -> None:
        self.argv = [Path(binary).absolute(), "run", "--brokers", brokers, "--workers", str(workers), *flags]
        self.parameters = parameters

    def start(self, job_run: JobRun) -> StartedJob:
        table = [f"table={job_run.table}"] if job_run.table else []
        parameters = [
            f"--set={each}" for each in [f"topic={job_run.topic}", f"out={job_run.out}", *table, *self.parameters]
        ]
        argv = [*self.argv, job_run.job.manifest, "--state", job_run.folder / "state", *parameters]
        initial_usage = Usage(time.monotonic(), 0, 0)
        self.process = Process(list(map(str, argv)), job_run.folder / "log")
        return StartedJob(self.process, initial_usage)

    def stop(self) -> None:
        assert self.process
        self.process.interrupt()
        self.close()


class Jvm(Engine):
    """Reuses one JVM for all jobs, so that it stays warm. Between jobs it is suspended, to free the cores.

    The peer's program reads commands from standard input, one a line, with tabs between the words:
    `start JOB TOPIC OUT TABLE STATE`, where TABLE may be `-`, and `stop`, to which it answers `stopped`.
    """

    def __init__(self, peer: str, builds: Path, brokers: str, parallelism: int, work: Path) -> None:
        self.peer = peer
        self.builds = builds
        self.log = work / f"{peer}.log"
        self.arguments = [brokers, str(parallelism)]

    def start(self, job_run: JobRun) -> StartedJob:
        if self.process:
            self.process.child.send_signal(signal.SIGCONT)
            # Let the JVM's overdue timers fire before timing starts.
            time.sleep(1)
            initial_usage = self.process.usage()
        else:
            argv = [*java_command(HERE / self.peer, self.builds / self.peer), *self.arguments]
            initial_usage = Usage(time.monotonic(), 0, 0)
            self.process = Process(argv, self.log)
        (job_run.folder / "state").mkdir()
        self.process.send_command(
            "start", job_run.job.name, job_run.topic, job_run.out, job_run.table or "-", job_run.folder / "state"
        )
        return StartedJob(self.process, initial_usage)

    def stop(self) -> None:
        assert self.process
        before = self.process.log_lines().count("stopped")
        self.process.send_command("stop")
        deadline = time.monotonic() + STOP_TIMEOUT_S
        while self.process.log_lines().count("stopped") == before:
            self.process.require_alive()
            if time.monotonic() > deadline:
                raise self.process.failure(f"it did not stop in {STOP_TIMEOUT_S} s")
            time.sleep(0.05)
        self.process.child.send_signal(signal.SIGSTOP)


def java_command(project: Path, out: Path) -> list[str]:
    """Builds a peer's Maven project, and returns the command that runs it."""
    return [*JAVA, f"@{project / 'jvm.options'}", "-cp", f"{build(project, out)}/*", "bench.Main"]


def build(project: Path, out: Path) -> Path:
    """Builds a Maven project, unless its sources are unchanged, and returns the folder of its jars."""
    if not (project / "pom.xml").exists():
        raise EngineFailure(f"{project} has no pom.xml")
    if not shutil.which("mvn"):
        raise EngineFailure("Maven was not found; run scripts/setup")
    sources = [project / "pom.xml", *sorted(file for file in (project / "src").rglob("*") if file.is_file())]
    digest = hashlib.sha256(repr([(file.name, file.read_bytes()) for file in sources]).encode()).hexdigest()
    stamp = out / "sources.sha256"
    if not stamp.exists() or stamp.read_text() != digest:
        note(f"building {project}")
        shutil.rmtree(out, ignore_errors=True)
        argv = ["mvn", "-q", "-B", "-f", str(project / "pom.xml"), f"-Dout={out}", "package"]
        built = subprocess.run(argv, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False)
        if built.returncode:
            raise EngineFailure(f"Maven could not build it\n{built.stdout}")
        stamp.write_text(digest)
    return out / "lib"
