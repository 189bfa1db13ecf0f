"""The benchmark's own dealings with the broker."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from confluent_kafka import Consumer, IsolationLevel, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from harness import ROOT
from peers.jobs import PARTITIONS

Offsets = dict[tuple[str, int], int]
TIMEOUT_S = 30


def brokers() -> str:
    """Those that KAFKA_BROKERS names, or else a local one, which is left running with the input topics."""
    if named := os.environ.get("KAFKA_BROKERS"):
        return named
    start = subprocess.run(
        [ROOT / "scripts/services", "start", "kafka"], stdout=subprocess.PIPE, text=True, check=False
    )
    found = re.search(r"KAFKA_BROKERS=['\"]?([^'\"\s]+)", start.stdout)
    return found[1] if found else sys.exit("Kafka did not start; the message of scripts/services is above")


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
        """Returns when their partitions have leaders, so that no engine waits for that on the clock."""
        for made in self.admin.create_topics([NewTopic(topic, PARTITIONS) for topic in topics]).values():
            made.result(TIMEOUT_S)
        deadline = time.monotonic() + TIMEOUT_S
        while not self.ready(topics):
            if time.monotonic() > deadline:
                raise TimeoutError(f"{topics[0]} had no leader after {TIMEOUT_S} s")
            time.sleep(0.05)

    def ready(self, topics: Sequence[str]) -> bool:
        # A client that asks for a topic by name too soon goes on believing that there is none.
        if not set(topics) <= set(self.topics()):
            return False
        try:
            self.visible(topics)
        except KafkaException:
            return False
        return True

    def delete(self, topics: Sequence[str]) -> None:
        if topics:
            for deleted in self.admin.delete_topics(list(topics)).values():
                deleted.result(TIMEOUT_S)

    def delete_all(self, prefix: str) -> None:
        self.delete([topic for topic in self.topics() if topic.startswith(prefix)])

    def visible(self, topics: Sequence[str]) -> Offsets:
        """The offset in each partition up to which a reader of committed records can read."""
        ends = {TopicPartition(topic, n): OffsetSpec.latest() for topic in topics for n in range(PARTITIONS)}  # type: ignore[no-untyped-call]
        answers = self.admin.list_offsets(ends, isolation_level=IsolationLevel.READ_COMMITTED)
        return {(end.topic, end.partition): answer.result(TIMEOUT_S).offset for end, answer in answers.items()}

    @contextmanager
    def reader(self, topics: Sequence[str], starts: Offsets, report_ends: bool = True) -> Iterator[Consumer]:
        """Reads committed records, by default from the first. An arrival at a partition's end comes as an error."""
        settings = {
            "bootstrap.servers": self.brokers,
            # The client demands one, though it joins no group.
            "group.id": "bench-reader",
            "enable.auto.commit": False,
            "enable.partition.eof": report_ends,
            "isolation.level": "read_committed",
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "socket.nagle.disable": True,
        }
        with closing(Consumer(settings)) as consumer:
            partitions = [(topic, n) for topic in topics for n in range(PARTITIONS)]
            consumer.assign([TopicPartition(*partition, starts.get(partition, 0)) for partition in partitions])
            yield consumer
