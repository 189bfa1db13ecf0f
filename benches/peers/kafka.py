"""The benchmark's own Kafka clients, which manage topics and read the engines' output."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import NamedTuple

from confluent_kafka import Consumer, IsolationLevel, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from peers.jobs import PARTITIONS

TIMEOUT_S = 30


class Partition(NamedTuple):
    topic: str
    number: int


Offsets = dict[Partition, int]


class Kafka:
    def __init__(self, brokers: str) -> None:
        self.brokers = brokers
        self.admin = AdminClient({"bootstrap.servers": brokers})
        try:
            self.topics()
        except KafkaException as error:
            sys.exit(f"no broker answers at {brokers}; correct KAFKA_BROKERS, or unset it to start one: {error}")

    def topics(self) -> list[str]:
        return list(self.admin.list_topics(timeout=TIMEOUT_S).topics)

    def create(self, topics: Sequence[str]) -> None:
        """Creates topics and waits until their partitions have leaders, so that no engine is timed waiting for that."""
        for created in self.admin.create_topics([NewTopic(topic, PARTITIONS) for topic in topics]).values():
            created.result(TIMEOUT_S)
        deadline = time.monotonic() + TIMEOUT_S
        while not self.ready(topics):
            if time.monotonic() > deadline:
                raise TimeoutError(f"{topics[0]} had no leader after {TIMEOUT_S} s")
            time.sleep(0.05)

    def ready(self, topics: Sequence[str]) -> bool:
        # List all topics first: a client that asks for a topic by name too soon caches the answer that it is missing.
        if not set(topics) <= set(self.topics()):
            return False
        try:
            self.stable_offsets(topics)
        except KafkaException:
            return False
        return True

    def delete(self, topics: Sequence[str]) -> None:
        if topics:
            for deleted in self.admin.delete_topics(list(topics)).values():
                deleted.result(TIMEOUT_S)

    def delete_all(self, prefix: str) -> None:
        self.delete([topic for topic in self.topics() if topic.startswith(prefix)])

    def delete_run(self, out: str) -> None:
        """Deletes a run's topics, and those that streamhost made for a pipeline of that name."""
        self.delete_all(out)
        self.delete_all(f"streamhost.{out}.")

    def stable_offsets(self, topics: Sequence[str]) -> Offsets:
        """The last stable offset of each partition: how far a read_committed consumer can read."""
        return self.latest_offsets(topics, IsolationLevel.READ_COMMITTED)

    def end_offsets(self, topics: Sequence[str]) -> Offsets:
        """The end of each partition, which is past the records of open transactions too."""
        return self.latest_offsets(topics, IsolationLevel.READ_UNCOMMITTED)

    def latest_offsets(self, topics: Sequence[str], isolation: IsolationLevel) -> Offsets:
        latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        ends = {TopicPartition(topic, n): latest for topic in topics for n in range(PARTITIONS)}
        futures = self.admin.list_offsets(ends, isolation_level=isolation)
        return {Partition(end.topic, end.partition): future.result(TIMEOUT_S).offset for end, future in futures.items()}

    @contextmanager
    def reader(self, topics: Sequence[str], starts: Offsets, report_ends: bool = True) -> Iterator[Consumer]:
        """A read_committed consumer from `starts`, or from offset 0. `report_ends` turns on partition EOF events."""
        settings = {
            "bootstrap.servers": self.brokers,
            # The client requires a group id, although this consumer joins no group.
            "group.id": "bench-reader",
            "enable.auto.commit": False,
            "enable.partition.eof": report_ends,
            "isolation.level": "read_committed",
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "socket.nagle.disable": True,
        }
        with closing(Consumer(settings)) as consumer:
            partitions = [Partition(topic, n) for topic in topics for n in range(PARTITIONS)]
            consumer.assign([TopicPartition(*partition, starts.get(partition, 0)) for partition in partitions])
            yield consumer
