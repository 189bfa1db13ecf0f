"""Writes and reads topics with confluent-kafka, which shares no code with streamhost's formats.

Usage: client.py avro|protobuf|json|read REGISTRY_URL TOPIC
"""

import json
import os
import sys
from collections.abc import Iterator
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, timestamp_pb2

ACTION, URL, TOPIC = sys.argv[1:]
KAFKA: Any = {"bootstrap.servers": os.environ["KAFKA_BROKERS"]}
REGISTRY: Any = SchemaRegistryClient({"url": URL})
CONTEXT = SerializationContext(TOPIC, MessageField.VALUE)
NOON = datetime(2024, 3, 1, 12, 0, 0, 250_000, tzinfo=UTC)
LARGE = 123_456_789_012_345_678

PLACE_PROTO = """name: "place.proto" package: "shop" syntax: "proto3"
    message_type { name: "Place" field { name: "city" number: 1 type: TYPE_STRING } }"""
ORDER_PROTO = """name: "order.proto" package: "shop" syntax: "proto3"
    dependency: ["place.proto", "google/protobuf/timestamp.proto"]
    enum_type { name: "Size" value { name: "SMALL" number: 0 } value { name: "BIG" number: 1 } }
    message_type { name: "Other" }
    message_type { name: "Order"
        field { name: "n" number: 1 type: TYPE_INT64 }
        field { name: "at" number: 2 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
        field { name: "place" number: 3 type: TYPE_MESSAGE type_name: ".shop.Place" }
        field { name: "size" number: 4 type: TYPE_ENUM type_name: ".shop.Size" }
        field { name: "tags" number: 5 type: TYPE_SINT32 label: LABEL_REPEATED }
        field { name: "blob" number: 6 type: TYPE_BYTES }
        %s }"""


def avro() -> Iterator[Any]:
    place = {"type": "record", "name": "Place", "namespace": "shop", "fields": [{"name": "city", "type": "string"}]}
    REGISTRY.register_schema("place", Schema(json.dumps(place), "AVRO"))
    references = [SchemaReference("shop.Place", "place", 1)]
    types: dict[str, Any] = {
        "n": "long",
        "at": ["null", {"type": "long", "logicalType": "timestamp-millis"}],
        "place": ["null", "shop.Place"],
        "size": {"type": "enum", "name": "Size", "symbols": ["SMALL", "BIG"]},
        "tags": {"type": "array", "items": "int"},
        "blob": "bytes",
    }
    first = {"n": LARGE, "at": NOON, "place": {"city": "Zürich"}, "size": "BIG", "tags": [1, -2], "blob": b"\xff\0"}
    second: dict[str, Any] = {"n": 0, "at": None, "place": None, "size": "SMALL", "tags": [], "blob": b""}
    added = {
        "price": {"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": 2},
        "day": {"type": "int", "logicalType": "date"},
    }
    later = {**second, "price": Decimal("-12345678901234567890.05"), "day": date(2024, 3, 1)}
    for version, record in [(types, first), (types, second), (added | types, later)]:
        fields = [{"name": name, "type": kind} for name, kind in version.items()]
        text = json.dumps({"type": "record", "name": "Order", "namespace": "shop", "fields": fields})
        yield AvroSerializer(REGISTRY, Schema(text, "AVRO", references))(record, CONTEXT)


def protobuf() -> Iterator[Any]:
    first = {"n": LARGE, "at": NOON, "place": {"city": "Zürich"}, "size": "BIG", "tags": [1, -2], "blob": b"\xff\0"}
    added = 'field { name: "price" number: 7 type: TYPE_DOUBLE }'
    versions: list[tuple[str, dict[str, Any]]] = [("", first), ("", {}), (added, {"price": -2.5})]
    for more, record in versions:
        pool = descriptor_pool.DescriptorPool()
        pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
        for text in [PLACE_PROTO, ORDER_PROTO % more]:
            pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
        order = message_factory.GetMessageClass(pool.FindMessageTypeByName("shop.Order"))
        yield ProtobufSerializer(order, REGISTRY)(order(**record), CONTEXT)


def json_schema() -> Iterator[Any]:
    yield JSONSerializer('{"title": "Order", "type": "object"}', REGISTRY)({"n": LARGE}, CONTEXT)


def read() -> None:
    consumer: Any = Consumer({**KAFKA, "group.id": TOPIC, "enable.partition.eof": True})
    consumer.assign([TopicPartition(TOPIC, 0, OFFSET_BEGINNING)])
    while not (message := consumer.poll(60)).error():
        print(json.dumps(AvroDeserializer(REGISTRY)(message.value(), CONTEXT), default=str))


if ACTION == "read":
    read()
else:
    producer = Producer(KAFKA)
    for value in {"avro": avro, "protobuf": protobuf, "json": json_schema}[ACTION]():
        producer.produce(TOPIC, value, partition=0)
    sys.exit(producer.flush(60))
