"""Times jobs on the same records as JSON, as Avro and as Protobuf.

The jobs write to files. Writing to Kafka costs the same for each format, and varies by more than the formats differ.
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from confluent_kafka import Producer

from harness import ROOT
from peers.bench import Bench
from peers.costs import WHOLE_TOPIC, run_to_files
from peers.inputs import Backlog
from peers.jobs import PARTITIONS, Job
from peers.kafka import TIMEOUT_S
from peers.results import Trial, note

JSON = "JSON"
# Python encodes the records, which would take minutes for a whole backlog.
MAX_RECORDS = 2_000_000

Record = dict[str, str | int]


def varint(number: int) -> bytes:
    encoded = bytearray()
    while number >= 0x80:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*encoded, number])


def avro_schema(record: Record) -> str:
    fields = [{"name": name, "type": "string" if isinstance(value, str) else "long"} for name, value in record.items()]
    return json.dumps({"type": "record", "name": "Record", "fields": fields})


def avro_value(record: Record) -> bytes:
    """No number is negative, so its zigzag encoding is twice the number."""
    parts = []
    for value in record.values():
        if isinstance(value, str):
            text = value.encode()
            parts += [varint(2 * len(text)), text]
        else:
            parts.append(varint(2 * value))
    return b"".join(parts)


def protobuf_schema(record: Record) -> str:
    numbered = enumerate(record.items(), 1)
    fields = [
        f"{'string' if isinstance(value, str) else 'int64'} {name} = {number};" for number, (name, value) in numbered
    ]
    return f'syntax = "proto3"; message Record {{ {" ".join(fields)} }}'


def protobuf_value(record: Record) -> bytes:
    parts = []
    for number, value in enumerate(record.values(), 1):
        if isinstance(value, str):
            text = value.encode()
            parts += [varint(number << 3 | 2), varint(len(text)), text]
        else:
            parts += [varint(number << 3), varint(value)]
    return b"".join(parts)


@dataclass(frozen=True)
class Format:
    name: str
    schema_suffix: str
    schema: Callable[[Record], str]
    value: Callable[[Record], bytes]


FORMATS = Format("Avro", "avsc", avro_schema, avro_value), Format("Protobuf", "proto", protobuf_schema, protobuf_value)


def fill(bench: Bench, topic: str, file: Path, encode: Callable[[bytes], bytes]) -> None:
    note(f"filling {topic}")
    bench.kafka.create([topic])
    producer = Producer({"bootstrap.servers": bench.kafka.brokers, "linger.ms": 500, "enable.idempotence": True})
    with file.open("rb") as lines:
        for number, line in enumerate(lines):
            producer.produce(topic, encode(line.rstrip()), None, number % PARTITIONS)
            if number % 40_000 == 0:
                producer.flush(TIMEOUT_S)
    producer.flush(TIMEOUT_S)


def in_format(bench: Bench, backlog: Backlog, file: Path, binary: Format) -> Backlog:
    """Fills another topic with a backlog's records, and writes a manifest that reads it."""
    with file.open("rb") as lines:
        first_record = json.loads(next(lines))
    schema = bench.work / f"{backlog.job.name}.{binary.schema_suffix}"
    schema.write_text(binary.schema(first_record))
    text = backlog.job.manifest.read_text().replace("../../..", str(ROOT))
    manifest = schema.with_name(f"{schema.name}.yaml")
    manifest.write_text(
        text.replace("    fields:", f"    format: {binary.name.lower()}\n    schema: {schema}\n    fields:", 1)
    )
    topic = f"{backlog.topic}.{binary.schema_suffix}"
    fill(bench, topic, file, lambda line: binary.value(json.loads(line)))
    return replace(backlog, job=replace(backlog.job, other_manifest=manifest), topic=topic)


def measure(bench: Bench, jobs: Iterable[Job], records: int) -> None:
    records = min(records, MAX_RECORDS)
    for job in (job for job in jobs if job.suffix == "jsonl"):
        file = bench.inputs.file(job, records)
        expected = bench.inputs.expected(job, file, job.table)
        # The JSON goes through the same producer, so that all three topics have the same kind of batches.
        plain = Backlog(job, f"{bench.inputs.prefix}-formats", records, job.table, expected)
        try:
            fill(bench, plain.topic, file, bytes)
            backlogs = {JSON: plain} | {binary.name: in_format(bench, plain, file, binary) for binary in FORMATS}
            trials: dict[str, Trial] = {
                name: partial(run_to_files, bench, each, WHOLE_TOPIC) for name, each in backlogs.items()
            }
            bench.results.run_interleaved("formats", job.name, trials, trials)
        finally:
            bench.kafka.delete_all(plain.topic)
