"""Finds the moment at which a job's last row became visible, and checks all of its rows.

Reading millions of rows would take a core from the engine. So while the job runs, only each partition's last
stable offset is sampled, together with the engine's resource usage. The rows are read afterwards, and their offsets
show which sample was the first to cover them all.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event

from confluent_kafka import Consumer, KafkaError, KafkaException, Message

from peers import rows
from peers.engines import Engine
from peers.jobs import EngineFailure, JobRun
from peers.kafka import TIMEOUT_S, Kafka, Offsets, Partition
from peers.process import Process, Usage

SAMPLE_INTERVAL_S = 0.02
# An engine is taken to be finished once it writes nothing and uses under this share of a core for IDLE_TIMEOUT_S.
IDLE_CPU_SHARE = 0.1
IDLE_TIMEOUT_S = 30
JOB_TIMEOUT_S = 1200


@dataclass(frozen=True)
class Sample:
    visible: Offsets
    usage: Usage


def is_row(message: Message) -> bool:
    error = message.error()
    if error and error.code() != KafkaError._PARTITION_EOF:
        raise KafkaException(error)
    return error is None


def next_row(reader: Consumer, process: Process, timeout_s: float) -> Message:
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline:
        message = reader.poll(0.2)
        if message is None:
            process.require_alive()
        elif is_row(message):
            return message
    raise process.failure(f"it gave no row in {timeout_s} s")


class Output:
    def __init__(self, kafka: Kafka, job_run: JobRun, expected: Sequence[rows.Expected]) -> None:
        self.kafka = kafka
        self.job_run = job_run
        self.expected = dict(zip(job_run.topics, expected, strict=True))
        self.samples: list[Sample] = []
        self.values: dict[str, list[bytes]] = defaultdict(list)
        # For each partition, the offset after the last row read.
        self.row_ends: Offsets = {}
        # For each partition, the consumer's position, which is also past any commit markers after that row.
        self.positions: Offsets = {}

    def await_rows(self, process: Process) -> None:
        """Samples the job until all of its rows have arrived, or it has stopped making any."""
        with ThreadPoolExecutor(1) as thread:
            stop_requested = Event()
            sampling = thread.submit(self.sample, process, stop_requested)
            try:
                while not sampling.done() and not self.complete():
                    time.sleep(0.1)
            finally:
                stop_requested.set()
            sampling.result()

    def finish(self, engine: Engine, process: Process) -> Usage:
        """Waits for all rows, stops the job and verifies them. Returns the usage when the last row became visible."""
        self.await_rows(process)
        engine.stop()
        self.read()
        for topic, expected in self.expected.items():
            file = self.job_run.folder / topic.partition(".")[2]
            with file.open("wb") as lines:
                lines.writelines(value + b"\n" for value in self.values[topic])
            rows.verify(expected, file)
        for sample in self.samples:
            if all(sample.visible[partition] >= end for partition, end in self.row_ends.items()):
                return sample.usage
        raise EngineFailure("some rows came only when the job was stopped")

    def sample(self, process: Process, stop_requested: Event) -> None:
        last_active = process.usage()
        deadline = last_active.at_s + JOB_TIMEOUT_S
        while not stop_requested.wait(SAMPLE_INTERVAL_S):
            now = Sample(self.kafka.stable_offsets(self.job_run.topics), process.usage())
            wrote = bool(self.samples) and now.visible != self.samples[-1].visible
            self.samples.append(now)
            if wrote or now.usage.cpu_s - last_active.cpu_s > IDLE_CPU_SHARE * IDLE_TIMEOUT_S:
                last_active = now.usage
            if now.usage.at_s > min(last_active.at_s + IDLE_TIMEOUT_S, deadline):
                return

    def complete(self) -> bool:
        """Whether all rows have arrived. Offsets also count commit markers, so only reading the rows can confirm it."""
        offsets: Counter[str] = Counter()
        for partition, offset in self.samples[-1].visible.items() if self.samples else ():
            offsets[partition.topic] += offset
        if any(offsets[topic] < expected.count for topic, expected in self.expected.items()):
            return False
        self.read()
        sampled = all(self.samples[-1].visible[partition] >= end for partition, end in self.row_ends.items())
        return sampled and all(len(self.values[topic]) >= expected.count for topic, expected in self.expected.items())

    def read(self) -> None:
        """Reads each partition from the current position up to its last stable offset."""
        visible = self.kafka.stable_offsets(self.job_run.topics)
        behind = {partition for partition, end in visible.items() if end > self.positions.get(partition, 0)}
        if not behind:
            return
        with self.kafka.reader(self.job_run.topics, self.positions) as reader:
            deadline = time.monotonic() + TIMEOUT_S
            while behind:
                if time.monotonic() > deadline:
                    raise EngineFailure(f"the broker gave none of its output for {TIMEOUT_S} s")
                for message in reader.consume(10_000, 0.05):
                    partition = Partition(message.topic() or "", message.partition() or 0)
                    offset = message.offset() or 0
                    if is_row(message):
                        self.values[partition.topic].append(message.value() or b"null")
                        self.row_ends[partition] = offset + 1
                        self.positions[partition] = offset + 1
                    else:
                        self.positions[partition] = offset
                        behind.discard(partition)
                    deadline = time.monotonic() + TIMEOUT_S
