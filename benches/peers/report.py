"""Prints the figures as Markdown."""

import harness
from peers.results import Results

# Each figure with its heading and its decimal places.
COSTS = [("cpu_s", "CPU s", 2), ("wall_s", "wall s", 2), ("peak_mb", "peak MB", 0)]
BACKLOG = [("records_per_cpu_s", "records a CPU-second", 0), *COSTS]
LATENCY = [
    ("p50_ms", "p50 ms", 1),
    ("p99_ms", "p99 ms", 1),
    ("held_rate", "records a second", 0),
    ("cores", "cores", 2),
]
TABLES = {
    "throughput": ("Generated records from Kafka", BACKLOG),
    "real": ("Real records from Kafka", BACKLOG),
    "start": ("Start to first result", [("first_result_s", "seconds", 3)]),
    "latency": ("Latency", LATENCY),
    "files": ("Files", COSTS),
}


def print_figures(results: Results) -> None:
    print(f"{results.machine}. Each figure is the median (least to most) of {results.turns} verified runs.")
    for part, (title, columns) in TABLES.items():
        table = [["job", "engine", *(heading for _, heading, _ in columns)]]
        for case in results.cases(part):
            for engine in results.engines(part, case):
                figures = [(results.values(part, case, engine, figure), digits) for figure, _, digits in columns]
                table.append([case, engine, *(harness.spread(v, digits) if v else "failed" for v, digits in figures)])
        if table[1:]:
            print(f"\n## {title}")
            harness.print_table(table)


def print_failures(results: Results) -> None:
    if failures := [run for run in results.runs if run.failure]:
        print("\n## Failures\n")
        for run in failures:
            print(f"- {run.part}, {run.case}, {run.engine}: {run.failure}")
