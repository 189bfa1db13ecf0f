"""Reads a query's result from its topic.

A topic can hold millions of rows, so every loop over messages is left to a built-in function.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import filterfalse
from pathlib import Path

from confluent_kafka import Message

from peers.jobs import PARTITIONS, EngineFailure
from peers.kafka import TIMEOUT_S, Kafka
from peers.output import is_row


def await_commits(kafka: Kafka, topics: Sequence[str]) -> None:
    """Waits until no transaction is open. A broker makes a commit visible a moment after it has acknowledged it."""
    deadline = time.monotonic() + TIMEOUT_S
    while kafka.stable_offsets(topics) != kafka.end_offsets(topics):
        if time.monotonic() > deadline:
            raise EngineFailure("it left a transaction open")
        time.sleep(0.02)


def committed_batches(kafka: Kafka, topics: Sequence[str]) -> Iterator[list[Message]]:
    unfinished = {(topic, number) for topic in topics for number in range(PARTITIONS)}
    with kafka.reader(topics, {}) as reader:
        deadline = time.monotonic() + TIMEOUT_S
        while unfinished:
            if messages := reader.consume(10_000, 0.05):
                ends = filterfalse(is_row, filter(Message.error, messages))
                unfinished -= {(end.topic(), end.partition()) for end in ends}
                yield list(filterfalse(Message.error, messages))
                deadline = time.monotonic() + TIMEOUT_S
            elif time.monotonic() > deadline:
                raise EngineFailure(f"the broker gave none of its output for {TIMEOUT_S} s")


def as_lines(values: Iterable[bytes | None]) -> bytes:
    """Leaves tombstones out."""
    return b"\n".join([*filter(None, values), b""])


def save_every_value(batches: Iterable[list[Message]], file: Path) -> None:
    with file.open("wb") as lines:
        lines.writelines(as_lines(map(Message.value, batch)) for batch in batches)


def save_last_values(batches: Iterable[list[Message]], file: Path) -> None:
    """Saves what compaction would leave of the topic."""
    last: dict[bytes | None, bytes | None] = {}
    for batch in batches:
        last.update(zip(map(Message.key, batch), map(Message.value, batch), strict=True))
    file.write_bytes(as_lines(last.values()))
