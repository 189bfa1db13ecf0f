#!/usr/bin/env python3
"""Compares the FBI rule written in Python with the same rule in Rust: compiling, starting, and the cost of a row.

STREAMHOST names the binary, by default a fresh release build.
"""

import csv
import json
import os
import random
import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import NamedTuple

import harness
from harness import ROOT, Command

MANIFEST = Path(__file__).with_suffix(".yaml")
TOTAL_CRIMES = 61
# The rule reports only the rows in which every crime is an index crime, or one row in 62.
PERCENT = 99
WINDOW_START = "2016-01-01T00:00:00Z"
WINDOW_END = "2016-01-15T00:00:00Z"


class Case(NamedTuple):
    name: str
    rows: int
    is_cached: bool


CASES = [
    Case("one row, empty cache", rows=1, is_cached=False),
    Case("one row", rows=1, is_cached=True),
    Case("2 million rows", rows=2_000_000, is_cached=True),
]


def write_input(rows: int, stats: Path, expected: Path) -> None:
    """Writes seeded rows of statistics, and the anomalies that the rule must find in them."""
    seeded = random.Random(1)
    with stats.open("w", newline="") as stats_file, expected.open("w") as expected_file:
        writer = csv.writer(stats_file)
        writer.writerow(["window_start", "window_end", "district", "fbi_index_crimes", "total_crimes"])
        for _ in range(rows):
            district = seeded.randint(1, 25)
            index_crimes = seeded.randint(0, TOTAL_CRIMES)
            writer.writerow([WINDOW_START, WINDOW_END, district, index_crimes, TOTAL_CRIMES])
            percentage = 100 * index_crimes / TOTAL_CRIMES
            if percentage > PERCENT:
                anomaly = {
                    "start_date": WINDOW_START,
                    "end_date": WINDOW_END,
                    "district": district,
                    "fbi_index_crimes": index_crimes,
                    "total_crimes": TOTAL_CRIMES,
                    "fbi_crime_percentage": percentage,
                }
                print(json.dumps(anomaly), file=expected_file)


def build_python_rule(binary: str, out: Path) -> None:
    # componentize-py is installed beside the Python of the benchmarks' environment.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    argv: list[str | Path] = ["env", f"PATH={path}", binary, "build", ROOT / "examples/fbi-rule-python", "--out", out]
    cost = harness.measure(Command("building the Python rule", argv))
    print(f"Building the Python rule took {cost.wall_s:.0f} s, in one run.")


def main() -> None:
    harness.reexec_in_venv()
    args = harness.parse_runs_and_workers(__doc__, runs=3)
    binary = harness.streamhost_binary()
    print(f"{args.runs} runs each, with --workers {args.workers}; {harness.machine()}.")

    with tempfile.TemporaryDirectory(prefix="streamhost-bench-") as temporary:
        folder = Path(temporary)
        plugins = {"Python": folder / "rule.wasm", "Rust": ROOT / "plugins/compiled/chicago-anomaly.wasm"}
        build_python_rule(binary, plugins["Python"])
        for language, plugin in plugins.items():
            print(f"The {language} plugin is {plugin.stat().st_size / 1e6:.2f} MB.")

        for case in CASES:
            write_input(case.rows, folder / f"{case.name}.csv", folder / f"{case.name}.jsonl")

        def command(language: str, case: Case) -> Command:
            output = folder / language / case.name
            # The output folder is removed before each run, so a cache inside it starts empty.
            cache = (folder if case.is_cached else output) / "cache"
            stats = folder / f"{case.name}.csv"
            argv: list[str | Path] = ["env", f"XDG_CACHE_HOME={cache}", binary, "run", MANIFEST]
            argv += ["--set", f"stats={stats}", "--set", f"plugin={plugins[language]}", "--set", f"percent={PERCENT}"]
            argv += ["--output", output, "--workers", str(args.workers)]
            return Command(f"{language}, {case.name}", argv, output)

        def verify() -> None:
            for language, case in product(plugins, CASES):
                anomalies = folder / language / case.name / "anomalies.jsonl"
                harness.require_same_rows(folder / f"{case.name}.jsonl", anomalies)

        commands = [command(language, case) for language, case in product(plugins, CASES)]
        costs = harness.compare(commands, args.runs, verify)

    harness.print_costs(costs)
    harness.print_ratios(costs, [(f"Python, {case.name}", f"Rust, {case.name}") for case in CASES])


if __name__ == "__main__":
    main()
