"""Prints the metrics as Markdown."""

from typing import NamedTuple

import harness
from peers.engines import SLOW_PEERS
from peers.results import Results


class Column(NamedTuple):
    metric: str
    heading: str
    decimals: int


class Table(NamedTuple):
    title: str
    columns: list[Column]


COSTS = [Column("cpu_s", "CPU s", 2), Column("wall_s", "wall s", 2), Column("peak_mb", "peak MB", 0)]
BACKLOG = [Column("records_per_cpu_s", "records a CPU-second", 0), *COSTS]
LATENCY = [
    Column("p50_ms", "p50 ms", 1),
    Column("p99_ms", "p99 ms", 1),
    Column("held_rate", "records a second", 0),
    Column("cores", "cores", 2),
]
TABLES = {
    "throughput": Table("Generated records from Kafka", BACKLOG),
    "real": Table("Real records from Kafka", BACKLOG),
    "start": Table("Start to first result", [Column("first_result_s", "seconds", 3)]),
    "latency": Table("Latency", LATENCY),
    "sources": Table("A topic and a file, into the same sink", COSTS),
    "formats": Table("The same records in three formats", COSTS),
    "idle": Table("An idle pipeline", [Column("percent_of_core", "percent of a core", 2)]),
    "partitions": Table("A backlog on 1,000 partitions", COSTS),
    "files": Table("Files", COSTS),
    "workers": Table("A second worker, and the previous release", COSTS),
}


def print_metrics(results: Results) -> None:
    print(f"{results.machine}. Each figure is the median (least to most) of {results.repetitions} verified runs.")
    print(f"On a generated backlog, {' and '.join(SLOW_PEERS)} are run only once.")
    for part, (title, columns) in TABLES.items():
        table = [["job", "engine", *(column.heading for column in columns)]]
        for case in results.cases(part):
            for engine in results.engines(part, case):
                row = [case, engine]
                for column in columns:
                    values = results.values(part, case, engine, column.metric)
                    row.append(harness.spread(values, column.decimals) if values else "failed")
                table.append(row)
        if table[1:]:
            print(f"\n## {title}")
            harness.print_table(table)


def print_failures(results: Results) -> None:
    if failures := [run for run in results.runs if run.failure]:
        print("\n## Failures\n")
        for run in failures:
            print(f"- {run.part}, {run.case}, {run.engine}: {run.failure}")
