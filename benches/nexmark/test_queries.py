"""Tests that each query's manifest gives DuckDB's rows from Kafka to Kafka, and that crashes change no update query."""

import os
import secrets
import shutil
import signal
import tempfile
import time
import unittest
from dataclasses import replace
from pathlib import Path
from random import Random

from nexmark.engines import Streamhost
from nexmark.events import Events, generate
from nexmark.queries import QUERIES, Query
from nexmark.runs import QueryRun, query_run
from peers.inputs import Inputs
from peers.kafka import Kafka
from peers.output import next_row

EVENTS = 20_000
# The events then span 200 s, which holds many windows and sessions.
EVENT_RATE = 100
# A slowed run takes 5 s, of which the killed processes read about a third.
READ_RATE = 4000
KILLS = 3
LONGEST_KILL_DELAY_S = 0.3
TIMEOUT_S = 60


def with_short_intervals(run: QueryRun) -> QueryRun:
    """The same run with a copy of its manifest, which must have no relative path."""
    job = run.job_run.job
    manifest = run.job_run.folder / job.manifest.name
    manifest.write_text(f"{job.manifest.read_text()}trigger: 50ms\ncheckpoint_interval: 120ms\n")
    return replace(run, job_run=replace(run.job_run, job=replace(job, other_manifest=manifest)))


@unittest.skipUnless(os.environ.get("STREAMHOST") and os.environ.get("KAFKA_BROKERS"), "needs STREAMHOST and a broker")
class Queries(unittest.TestCase):
    inputs: Inputs
    events: Events
    engine: Streamhost

    @classmethod
    def setUpClass(cls) -> None:
        binary = shutil.which(os.environ["STREAMHOST"]) or os.environ["STREAMHOST"]
        folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        cls.inputs = Inputs(Kafka(os.environ["KAFKA_BROKERS"]), binary, folder, f"nexmark-{secrets.token_hex(4)}")
        cls.addClassCleanup(cls.inputs.kafka.delete_all, cls.inputs.prefix)
        cls.events = generate(cls.inputs, EVENTS, EVENT_RATE)
        cls.engine = Streamhost(binary, workers=2, timeout_s=TIMEOUT_S)

    def check(self, query: Query, events: Events) -> None:
        self.assertGreater(events.expected(query).count, 0)
        with query_run(self.inputs.kafka, query, events) as run:
            self.engine.run(run)
            run.verify()

    def kill_after_a_commit(self, engine: Streamhost, run: QueryRun, delay_s: float) -> None:
        topics = run.job_run.topics
        with run.kafka.reader(topics, run.kafka.end_offsets(topics)) as reader:
            process = engine.start(run)
            try:
                next_row(reader, process, TIMEOUT_S)
                time.sleep(delay_s)
            finally:
                process.kill()
        self.assertEqual(process.child.returncode, -signal.SIGKILL, "the run ended before the kill")
        self.assertFalse(run.is_complete(), "the kill came after the last row")

    def test_each_query_gives_the_rows_of_its_batch_query(self) -> None:
        for query in QUERIES.values():
            with self.subTest(query.name):
                self.check(query, self.events)

    def test_q14_names_the_time_of_day_at_every_hour(self) -> None:
        self.check(QUERIES["q14"], generate(self.inputs, 5000, rate=5000 / 86_400))

    def test_each_update_query_is_right_after_kills(self) -> None:
        slowed = replace(self.engine, flags=["--rate", str(READ_RATE)])
        for query in (query for query in QUERIES.values() if query.updates):
            with self.subTest(query.name), query_run(self.inputs.kafka, query, self.events) as plain_run:
                run = with_short_intervals(plain_run)
                random = Random(query.name)
                for _ in range(KILLS):
                    self.kill_after_a_commit(slowed, run, random.uniform(0, LONGEST_KILL_DELAY_S))
                slowed.run(run)
                run.verify()
