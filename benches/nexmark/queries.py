"""The 23 queries, and how they differ in the way that they are run and checked."""

from dataclasses import dataclass
from pathlib import Path

from peers.jobs import Job

HERE = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Query:
    name: str
    # Whether a row replaces the last one with its Kafka key.
    updates: bool = False
    # Whether streamhost needs a drain to finish. Early results need none, and a drain would send them all again.
    drains: bool = True
    # Whether the windows go by processing time, so that only each bidder's total is known.
    follows_clock: bool = False
    reads_table: bool = False
    runs_on_flink: bool = True

    @property
    def job(self) -> Job:
        return Job(self.name, ("results",), other_manifest=HERE / f"streamhost/{self.name}.yaml")


PLAIN = [Query(f"q{number}") for number in range(23)]
SPECIAL = [
    # The early results of the second aggregate leave out the open windows of the first.
    Query("q4", updates=True),
    # Flink SQL has no OVER window on rows that are updated.
    Query("q6", runs_on_flink=False),
    Query("q12", follows_clock=True),
    Query("q13", reads_table=True),
    *(Query(f"q{number}", updates=True, drains=False) for number in (9, 15, 16, 17, 18, 19)),
]
QUERIES = {query.name: query for query in [*PLAIN, *SPECIAL]}
