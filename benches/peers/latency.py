"""Measures latency under a steady load: from handing a call to the producer until a consumer sees its output row."""

import gc
import json
import multiprocessing
import os
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from statistics import quantiles

from confluent_kafka import Consumer

from peers import broker
from peers.bench import Bench
from peers.engines import JVM_PEERS, Engine
from peers.jobs import PARTITIONS, RELAY, SF, EngineFailure
from peers.kafka import Kafka
from peers.load import FIRST_ID, HEAD, TICKS_PER_SECOND, Load
from peers.output import IDLE_TIMEOUT_S, next_row
from peers.process import Process
from peers.results import Metrics
from peers.start import RECORDS, START_TIMEOUT_S

COLUMNS = "crime_id", "original_crime_type_name", "disposition"
TEMPLATES = 10_007

Row = tuple[object, ...]


def row(value: bytes) -> Row:
    try:
        return tuple(map(json.loads(value).get, COLUMNS))
    except (ValueError, AttributeError) as error:
        raise EngineFailure(f"a row is not a JSON object: {value!r}") from error


def expected_rows(load: Load) -> dict[int, Row]:
    """The rows that the job must write, keyed by the sequence number of the call."""
    templates = [row(load.call(number))[1:] for number in range(len(load.tails))]
    calls = ((number, templates[number % len(templates)]) for number in range(load.ticks * load.per_tick))
    return {number: (str(FIRST_ID + number), *rest) for number, rest in calls if rest[-1] == "ARR"}


def await_job(brokers: str, topic: str, load: Load, call: bytes, reader: Consumer, process: Process) -> None:
    """Sends a call through each partition, so that the load does not pile up while the engine starts."""
    producer = load.producer(brokers, topic)
    for partition in range(PARTITIONS):
        producer.produce(topic, call, None, partition)
    producer.flush(START_TIMEOUT_S)
    for _ in range(PARTITIONS):
        next_row(reader, process, START_TIMEOUT_S)


@contextmanager
def gc_disabled() -> Iterator[None]:
    """Turns garbage collection off, because the consumer's pauses would count as the engine's latency."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def relay(bench: Bench, engine: Engine, load: Load, expected: dict[int, Row]) -> Metrics:
    with (
        # Memory is not warmed here: a virtual machine freezes for tens of milliseconds at a time while it returns that
        # memory to its host. Pending writes would stall a run's checkpoints, so they are done first.
        bench.job_run(engine, RELAY, None, None, prepare_machine=os.sync) as job_run,
        bench.kafka.reader(job_run.topics, {}, report_ends=False) as reader,
        multiprocessing.get_context("spawn").Pool(1) as sender,
        gc_disabled(),
    ):
        process = engine.start(job_run).process
        await_job(bench.kafka.brokers, job_run.topic, load, load.call(min(expected)), reader, process)
        started = process.usage()
        sending = sender.apply_async(load.send, (bench.kafka.brokers, job_run.topic))
        seen = [(next_row(reader, process, IDLE_TIMEOUT_S).value() or b"", time.monotonic()) for _ in expected]
        sent_s = sending.get(START_TIMEOUT_S)
        done = process.usage()
        engine.stop()
        extra = reader.consume(1000, 0.3)

    seen_s = {row(value): at_s for value, at_s in seen}
    missing = Counter(expected.values()) - Counter(seen_s.keys())
    if missing or extra:
        raise EngineFailure(
            f"wrong rows: {missing.total():,} missing, and {missing.total() + len(extra):,} extra or repeated"
        )
    first_measured_tick = round(load.warm_up_s * TICKS_PER_SECOND)
    ticks = ((number // load.per_tick, expected_row) for number, expected_row in expected.items())
    percentiles = quantiles(
        [(seen_s[expected_row] - sent_s[tick]) * 1000 for tick, expected_row in ticks if tick >= first_measured_tick],
        n=100,
    )
    return {
        "p50_ms": percentiles[49],
        "p99_ms": percentiles[98],
        "held_rate": (load.ticks - 1 - first_measured_tick)
        * load.per_tick
        / (sent_s[-1] - sent_s[first_measured_tick]),
        "cores": (done.cpu_s - started.cpu_s) / (done.at_s - started.at_s),
    }


def compare(bench: Bench, load: Load, expected: dict[int, Row]) -> None:
    with bench.engines() as engines:
        trials = {name: partial(relay, bench, engine, load, expected) for name, engine in engines.items()}
        warm_ups = {name: trial for name, trial in trials.items() if name in JVM_PEERS}
        bench.results.run_interleaved("latency", RELAY.name, trials, warm_ups)


def measure(bench: Bench, records: int, rate: int, seconds: float) -> None:
    with bench.inputs.file(SF, min(records, RECORDS)).open("rb") as calls:
        tails = [call[call.index(b'"', len(HEAD)) :].rstrip() for call in islice(calls, TEMPLATES)]
    load = Load(tails, rate, warm_up_s=seconds / 3, measured_s=seconds)
    expected = expected_rows(load)
    with broker.in_memory() as address:
        compare(replace(bench, kafka=Kafka(address)), load, expected)
