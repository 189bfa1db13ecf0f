#!/usr/bin/env python3
"""Compares Chicago's pipeline in SQL with the one that has plugins, and distinct counts of few values and of many.

STREAMHOST names the binary, by default a fresh release build. STREAMHOST_REAL_DATA names the folder that holds
data/chicago; without it the crimes are generated.
"""

import json
import tempfile
from pathlib import Path

import harness
from harness import ROOT, Command
from sliding import prepare_input

MANIFESTS = {"SQL": ROOT / "examples/chicago/with_sql.yaml", "plugins": ROOT / "manifests/chicago_crime.yaml"}
# With the crimes this many times over, the time that plugins take to load hardly counts.
COPIES = 10
DISTINCT_ROWS = 4_000_000
DISTINCT_VALUES = [4_000, 400_000, 4_000_000]


def compare_chicago(run: list[str], runs: int, folder: Path) -> None:
    once, codes = prepare_input(folder)
    repeated = folder / "repeated.csv"
    header, crimes = once.read_bytes().split(b"\n", 1)
    repeated.write_bytes(header + b"\n" + crimes * COPIES)
    inputs = {"once": once, f"{COPIES} times": repeated}

    def command(name: str, manifest: Path, crimes: Path) -> Command:
        flags: list[str | Path] = ["--input", crimes, "--set", f"iucr_codes={codes}", "--output", folder / name]
        return Command(name, [*run, manifest, *flags], folder / name)

    pairs = [(f"SQL, {size}", f"plugins, {size}") for size in inputs]

    def verify() -> None:
        for sql, plugins in pairs:
            for sink in "crime_stats.jsonl", "anomalies.jsonl":
                harness.require_same_rows(folder / plugins / sink, folder / sql / sink)

    commands = [command(f"{kind}, {size}", MANIFESTS[kind], inputs[size]) for size in inputs for kind in MANIFESTS]
    costs = harness.compare(commands, runs, verify)
    harness.print_costs(costs)
    harness.print_ratios(costs, pairs)


def compare_distinct(run: list[str], runs: int, folder: Path) -> None:
    numbers = folder / "numbers.csv"
    numbers.write_text("n\n" + "".join(f"{number}\n" for number in range(DISTINCT_ROWS)))
    names = {values: f"{values:,} values" for values in DISTINCT_VALUES}

    def command(values: int, name: str) -> Command:
        flags: list[str | Path] = ["--input", numbers, "--set", f"values={values}", "--output", folder / name]
        return Command(name, [*run, Path(__file__).with_suffix(".yaml"), *flags], folder / name)

    def verify() -> None:
        for values, name in names.items():
            if json.loads((folder / name / "counts.jsonl").read_text()) != {"values": values}:
                raise SystemExit(f"the count of {name} is wrong")

    costs = harness.compare([command(values, name) for values, name in names.items()], runs, verify)
    fewest, *more = names.values()
    harness.print_costs(costs)
    harness.print_ratios(costs, [(name, fewest) for name in more])


def main() -> None:
    args = harness.parse_runs_and_workers(__doc__, runs=9)
    run = [harness.streamhost_binary(), "run", "--workers", str(args.workers)]
    print(f"{args.runs} runs each, with --workers {args.workers}; {harness.machine()}.")
    with tempfile.TemporaryDirectory(prefix="streamhost-bench-") as temporary:
        compare_chicago(run, args.runs, Path(temporary))
        compare_distinct(run, args.runs, Path(temporary))


if __name__ == "__main__":
    main()
