"""One run of a query: its topic and folder, and the check of its rows."""

import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from nexmark import output
from nexmark.events import Events
from nexmark.queries import Query
from peers import rows
from peers.jobs import EngineFailure, JobRun
from peers.kafka import Kafka

TOTALS = "SELECT bidder, sum(bids)::BIGINT AS bids FROM written GROUP BY bidder"


@dataclass(frozen=True)
class QueryRun:
    kafka: Kafka
    query: Query
    events: Events
    job_run: JobRun

    def verify(self) -> None:
        """Fails unless the engine, which must have ended, left the rows that DuckDB gives."""
        output.await_commits(self.kafka, self.job_run.topics)
        self.verify_committed()

    def is_complete(self) -> bool:
        """Whether the rows that are committed so far are those that DuckDB gives."""
        try:
            self.verify_committed()
        except EngineFailure:
            return False
        return True

    def verify_committed(self) -> None:
        file = self.job_run.folder / "results"
        save = output.save_last_values if self.query.updates else output.save_every_value
        save(output.committed_batches(self.kafka, self.job_run.topics), file)
        rows.verify(self.events.expected(self.query), file, TOTALS if self.query.follows_clock else "FROM written")


@contextmanager
def query_run(kafka: Kafka, query: Query, events: Events) -> Iterator[QueryRun]:
    """Creates a run's topic and folder, and removes them afterwards, with the topics that streamhost made."""
    out = f"bench-run-{secrets.token_hex(4)}"
    with tempfile.TemporaryDirectory(prefix="run-", dir=events.file.parent) as folder:
        job_run = JobRun(query.job, events.topic, events.table if query.reads_table else None, out, Path(folder))
        try:
            kafka.create(job_run.topics)
            yield QueryRun(kafka, query, events, job_run)
        finally:
            kafka.delete_run(out)
