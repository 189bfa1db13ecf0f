"""The context that all parts of the benchmark share: the broker, inputs, results and engines."""

import secrets
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import harness
from peers.engines import AT_LEAST_ONCE, JVM_PEERS, NATIVE, STREAMHOST, Engine, Jvm, Streamhost
from peers.inputs import Inputs
from peers.jobs import Job, JobRun
from peers.kafka import Kafka
from peers.results import Results


@dataclass(frozen=True)
class Bench:
    kafka: Kafka
    inputs: Inputs
    results: Results
    streamhost: str
    selected_engines: Collection[str]
    parallelism: int
    builds: Path
    work: Path

    @cached_property
    def baseline_binary(self) -> str:
        """The binary of both baselines: the bare read loop, and the plugins' code linked natively with no sandbox."""
        return harness.release_binary("STREAMHOST_BENCH", "--features", "bench", "--example", "bench")

    def engine(self, name: str) -> Engine:
        if name in JVM_PEERS:
            return Jvm(JVM_PEERS[name], self.builds, self.kafka.brokers, self.parallelism, self.work)
        binary = self.baseline_binary if name == NATIVE else self.streamhost
        parameters = ["delivery=at_least_once"] if name == AT_LEAST_ONCE else []
        return Streamhost(binary, self.kafka.brokers, self.parallelism, parameters)

    @contextmanager
    def engines(self, *variants: str) -> Iterator[dict[str, Engine]]:
        """Opens the selected engines among streamhost, the given variants of streamhost, and the JVM peers."""
        names = [name for name in (STREAMHOST, *variants, *JVM_PEERS) if name in self.selected_engines]
        with ExitStack() as stack:
            yield {name: stack.enter_context(closing(self.engine(name))) for name in names}

    @contextmanager
    def job_run(
        self,
        engine: Engine,
        job: Job,
        topic: str | None,
        table: Path | None,
        prepare_machine: Callable[[], None] = harness.warm_free_memory,
    ) -> Iterator[JobRun]:
        """Creates a run's topics and folder, and removes them afterwards. With no `topic`, the input is a new topic."""
        out = f"bench-run-{secrets.token_hex(4)}"
        job_run = JobRun(job, topic or f"{out}.input", table, out, self.work / out)
        job_run.folder.mkdir()
        try:
            self.kafka.create(job_run.topics if topic else [job_run.topic, *job_run.topics])
            prepare_machine()
            yield job_run
        except BaseException:
            engine.close()
            raise
        finally:
            self.kafka.delete_run(out)
            shutil.rmtree(job_run.folder)
