"""Starts and stops a job, in the same way for every engine."""

import hashlib
import shutil
import signal
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from peers.jobs import HERE, Failure, Task
from peers.process import STOP_S, Process, Usage
from peers.results import note

STREAMHOST, AT_LEAST_ONCE, NATIVE, READ_LOOP = "streamhost", "streamhost, at least once", "native", "read loop"
# Each with its folder.
JVM_PEERS = {"Flink": "flink", "Kafka Streams": "streams", "Spark": "spark"}
# Spark's session outlives a job, and would take its executor for dead after two minutes frozen.
JAVA = "java", "-Dspark.network.timeout=1d"


class Engine(ABC):
    process: Process | None = None

    @abstractmethod
    def start(self, task: Task) -> tuple[Process, Usage]:
        """Returns at once, with the process and what it had used when the clock started."""

    @abstractmethod
    def stop(self) -> None: ...

    def close(self) -> None:
        """The next job starts cold."""
        if self.process:
            self.process.kill()
            self.process = None


class Streamhost(Engine):
    """A new process for each job, whose start-up counts."""

    def __init__(self, binary: str, brokers: str, workers: int, parameters: Sequence[str] = ()) -> None:
        self.argv = [Path(binary).absolute(), "run", "--brokers", brokers, "--workers", str(workers)]
        self.parameters = parameters

    def start(self, task: Task) -> tuple[Process, Usage]:
        table = [f"table={task.table}"] if task.table else []
        parameters = [f"--set={each}" for each in [f"topic={task.topic}", f"out={task.out}", *table, *self.parameters]]
        argv = [*self.argv, task.job.manifest, "--state", task.folder / "state", *parameters]
        began = Usage(time.monotonic(), 0, 0)
        self.process = Process(list(map(str, argv)), task.folder / "log")
        return self.process, began

    def stop(self) -> None:
        assert self.process
        self.process.interrupt()
        self.close()


class Jvm(Engine):
    """One process for job after job, so that it stays warm. It is frozen in between, to leave the cores to others.

    The peer's program reads commands from standard input, one a line, with tabs between the words:
    `start JOB TOPIC OUT TABLE STATE`, where TABLE may be `-`, and `stop`, to which it answers `stopped`.
    """

    def __init__(self, peer: str, builds: Path, brokers: str, parallelism: int, work: Path) -> None:
        self.peer, self.builds, self.log = peer, builds, work / f"{peer}.log"
        self.arguments = [brokers, str(parallelism)]

    def start(self, task: Task) -> tuple[Process, Usage]:
        if self.process:
            self.process.child.send_signal(signal.SIGCONT)
            # Its overdue timers fire off the clock.
            time.sleep(1)
            began = self.process.usage()
        else:
            jars = build(HERE / self.peer, self.builds / self.peer)
            argv = [*JAVA, f"@{HERE / self.peer / 'jvm.options'}", "-cp", f"{jars}/*", "bench.Main", *self.arguments]
            began = Usage(time.monotonic(), 0, 0)
            self.process = Process(argv, self.log)
        (task.folder / "state").mkdir()
        self.process.tell("start", task.job.name, task.topic, task.out, task.table or "-", task.folder / "state")
        return self.process, began

    def stop(self) -> None:
        assert self.process
        before = self.process.said().count("stopped")
        self.process.tell("stop")
        deadline = time.monotonic() + STOP_S
        while self.process.said().count("stopped") == before:
            self.process.require_alive()
            if time.monotonic() > deadline:
                raise self.process.failure(f"it did not stop in {STOP_S} s")
            time.sleep(0.05)
        self.process.child.send_signal(signal.SIGSTOP)


def build(project: Path, out: Path) -> Path:
    """Builds a Maven project, unless its sources are as they were, and returns the folder of its jars."""
    if not (project / "pom.xml").exists():
        raise Failure(f"{project} has no pom.xml")
    if not shutil.which("mvn"):
        raise Failure("Maven was not found; run scripts/setup")
    sources = [project / "pom.xml", *sorted(file for file in (project / "src").rglob("*") if file.is_file())]
    digest = hashlib.sha256(repr([(file.name, file.read_bytes()) for file in sources]).encode()).hexdigest()
    stamp = out / "sources.sha256"
    if not stamp.exists() or stamp.read_text() != digest:
        note(f"building {project}")
        shutil.rmtree(out, ignore_errors=True)
        argv = ["mvn", "-q", "-B", "-f", str(project / "pom.xml"), f"-Dout={out}", "package"]
        built = subprocess.run(argv, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False)
        if built.returncode:
            raise Failure(f"Maven could not build it\n{built.stdout}")
        stamp.write_text(digest)
    return out / "lib"
