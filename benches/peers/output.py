"""Finds the moment at which a job's last row became visible, and checks all of its rows.

Reading millions of rows would take a core from the engine. So while the job runs, only the partitions' visible ends
are noted, beside what the engine has used. The rows are read afterwards, and their offsets say which note was the
first to cover them all.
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
from peers.jobs import Failure, Task
from peers.kafka import TIMEOUT_S, Kafka, Offsets
from peers.process import Process, Usage

SAMPLE_S = 0.02
# An engine that uses under this share of a core for this long, and writes nothing, has done all that it will.
IDLE_SHARE, IDLE_S = 0.1, 30
LONGEST_S = 1200


@dataclass(frozen=True)
class Sample:
    visible: Offsets
    usage: Usage


def is_row(message: Message) -> bool:
    error = message.error()
    if error and error.code() != KafkaError._PARTITION_EOF:
        raise KafkaException(error)
    return error is None


def next_row(reader: Consumer, process: Process, patience_s: float) -> Message:
    deadline = time.monotonic() + patience_s
    while time.monotonic() < deadline:
        message = reader.poll(0.2)
        if message is None:
            process.require_alive()
        elif is_row(message):
            return message
    raise process.failure(f"it gave no row in {patience_s} s")


class Output:
    def __init__(self, kafka: Kafka, task: Task, expected: Sequence[rows.Expected]) -> None:
        self.kafka, self.task = kafka, task
        self.expected = dict(zip(task.topics, expected, strict=True))
        self.samples: list[Sample] = []
        self.values: dict[str, list[bytes]] = defaultdict(list)
        # The offsets that follow the last rows read.
        self.ends: Offsets = {}
        # The same, but past any markers.
        self.reached: Offsets = {}

    def finish(self, engine: Engine, process: Process) -> Usage:
        """Waits for the rows, stops the job and verifies them. Returns what was used when the last became visible."""
        with ThreadPoolExecutor(1) as thread:
            enough = Event()
            sampling = thread.submit(self.sample, process, enough)
            try:
                while not sampling.done() and not self.complete():
                    time.sleep(0.1)
            finally:
                enough.set()
            sampling.result()
        engine.stop()
        self.read()
        for topic, expected in self.expected.items():
            file = self.task.folder / topic.partition(".")[2]
            with file.open("wb") as lines:
                lines.writelines(value + b"\n" for value in self.values[topic])
            rows.verify(expected, file)
        for sample in self.samples:
            if all(sample.visible[partition] >= end for partition, end in self.ends.items()):
                return sample.usage
        raise Failure("some rows came only when the job was stopped")

    def sample(self, process: Process, enough: Event) -> None:
        busy = process.usage()
        deadline = busy.at_s + LONGEST_S
        while not enough.wait(SAMPLE_S):
            now = Sample(self.kafka.visible(self.task.topics), process.usage())
            wrote = bool(self.samples) and now.visible != self.samples[-1].visible
            self.samples.append(now)
            if wrote or now.usage.cpu_s - busy.cpu_s > IDLE_SHARE * IDLE_S:
                busy = now.usage
            if now.usage.at_s > min(busy.at_s + IDLE_S, deadline):
                return

    def complete(self) -> bool:
        """Offsets also count the markers that end transactions, so they can only say that rows are still missing."""
        offsets: Counter[str] = Counter()
        for (topic, _), offset in self.samples[-1].visible.items() if self.samples else ():
            offsets[topic] += offset
        if any(offsets[topic] < expected.count for topic, expected in self.expected.items()):
            return False
        self.read()
        sampled = all(self.samples[-1].visible[partition] >= end for partition, end in self.ends.items())
        return sampled and all(len(self.values[topic]) >= expected.count for topic, expected in self.expected.items())

    def read(self) -> None:
        """Goes on from the last rows read to the visible ends."""
        visible = self.kafka.visible(self.task.topics)
        behind = {partition for partition, end in visible.items() if end > self.reached.get(partition, 0)}
        if not behind:
            return
        with self.kafka.reader(self.task.topics, self.reached) as reader:
            deadline = time.monotonic() + TIMEOUT_S
            while behind:
                if time.monotonic() > deadline:
                    raise Failure(f"the broker gave none of its output for {TIMEOUT_S} s")
                for message in reader.consume(10_000, 0.05):
                    partition, offset = (message.topic() or "", message.partition() or 0), message.offset() or 0
                    if is_row(message):
                        self.values[partition[0]].append(message.value() or b"null")
                        self.ends[partition] = self.reached[partition] = offset + 1
                    else:
                        self.reached[partition] = offset
                        behind.discard(partition)
                    deadline = time.monotonic() + TIMEOUT_S
