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
from pathlib import Path

import harness
from harness import ROOT, Command

MANIFEST = Path(__file__).with_suffix(".yaml")
ROWS = 2_000_000
TOTAL_CRIMES = 61
# The rule reports only the rows in which every crime is an index crime, or one row in 62.
PERCENT = 99
WINDOW_START = "2016-01-01T00:00:00Z"
WINDOW_END = "2016-01-15T00:00:00Z"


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

        inputs = {"one row": 1, f"{ROWS:,} rows": ROWS}
        for rows in inputs.values():
            write_input(rows, folder / f"{rows}.csv", folder / f"{rows}.jsonl")

        def run(name: str, plugin: Path, rows: int, cache: Path) -> Command:
            argv: list[str | Path] = ["env", f"XDG_CACHE_HOME={cache}", binary, "run", MANIFEST]
            argv += ["--set", f"plugin={plugin}", "--set", f"percent={PERCENT}", "--workers", str(args.workers)]
            argv += ["--set", f"stats={folder / f'{rows}.csv'}", "--output", folder / name]
            return Command(name, argv, folder / name)

        commands = []
        for language, plugin in plugins.items():
            # This cache is inside the command's output folder, which is removed before each run.
            name = f"{language}, one row, empty cache"
            commands.append(run(name, plugin, 1, folder / name / "cache"))
            commands += [run(f"{language}, {case}", plugin, rows, folder / "cache") for case, rows in inputs.items()]

        def verify() -> None:
            for language in plugins:
                anomalies = folder / f"{language}, {ROWS:,} rows" / "anomalies.jsonl"
                harness.require_same_rows(folder / f"{ROWS}.jsonl", anomalies)

        costs = harness.compare(commands, args.runs, verify)

    harness.print_costs(costs)
    cases = ["one row, empty cache", *inputs]
    harness.print_ratios(costs, [(f"Python, {case}", f"Rust, {case}") for case in cases])


if __name__ == "__main__":
    main()
