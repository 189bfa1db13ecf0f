"""What every part of the benchmark works with."""

import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import harness
from peers.engines import AT_LEAST_ONCE, JVM_PEERS, NATIVE, STREAMHOST, Engine, Jvm, Streamhost
from peers.inputs import Inputs
from peers.jobs import Job, Task
from peers.kafka import Kafka
from peers.results import Results


@dataclass(frozen=True)
class Bench:
    kafka: Kafka
    inputs: Inputs
    results: Results
    streamhost: str
    chosen: Collection[str]
    parallelism: int
    builds: Path
    work: Path

    @cached_property
    def limits(self) -> str:
        """The program that has the read loop, and the plugins' code linked natively."""
        return harness.release_binary("STREAMHOST_BENCH", "--features", "bench", "--example", "bench")

    def engine(self, name: str) -> Engine:
        if name in JVM_PEERS:
            return Jvm(JVM_PEERS[name], self.builds, self.kafka.brokers, self.parallelism, self.work)
        binary = self.limits if name == NATIVE else self.streamhost
        parameters = ["delivery=at_least_once"] if name == AT_LEAST_ONCE else []
        return Streamhost(binary, self.kafka.brokers, self.parallelism, parameters)

    @contextmanager
    def engines(self, *ours: str) -> Iterator[dict[str, Engine]]:
        """Of streamhost, these variants of it and the peers, the ones that were chosen."""
        names = [name for name in (STREAMHOST, *ours, *JVM_PEERS) if name in self.chosen]
        with ExitStack() as stack:
            yield {name: stack.enter_context(closing(self.engine(name))) for name in names}

    @contextmanager
    def task(self, engine: Engine, job: Job, topic: str | None, table: Path | None) -> Iterator[Task]:
        """Makes a run's topics and folder, and removes them after. With no topic, the input is a new and empty one."""
        out = f"bench-run-{secrets.token_hex(4)}"
        task = Task(job, topic or f"{out}.input", table, out, self.work / out)
        task.folder.mkdir()
        try:
            self.kafka.create(task.topics if topic else [task.topic, *task.topics])
            yield task
        except BaseException:
            engine.close()
            raise
        finally:
            self.kafka.delete_all(out)
            shutil.rmtree(task.folder)
