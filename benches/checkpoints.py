#!/usr/bin/env python3
"""Measures what a checkpoint each second costs with a million live keys, and whether memory grows with the stream.

Every key comes once a minute of event time, in a shuffled order, so every checkpoint finds nearly all state changed.
STREAMHOST names the binary, by default a fresh release build. The input takes 1.9 GB in the temporary folder.
"""

import random
import sys
import tempfile
from pathlib import Path

import harness
from harness import Command

KEYS = 1_000_000
WINDOW_MINUTES = 5
SHORT_MINUTES = 6
FIRST_SECOND = 1_700_000_100


def write_events(path: Path, minutes: int) -> None:
    keys = random.Random(1).sample(range(KEYS), KEYS)
    minute = "".join(f'{{"k":{key},"t":@}}\n' for key in keys).encode()
    with path.open("wb") as file:
        for passed in range(minutes):
            file.write(minute.replace(b"@", str(FIRST_SECOND + 60 * passed).encode()))


def require_counts(output: Path, minutes: int) -> None:
    whole, rest = divmod(minutes, WINDOW_MINUTES)
    rows = output.read_bytes()
    found = [rows.count(f'"count":{count}}}\n'.encode()) for count in (WINDOW_MINUTES, rest)]
    if found != [whole * KEYS, bool(rest) * KEYS] or rows.count(b"\n") != sum(found):
        sys.exit(f"{output} does not hold the right counts, so nothing was timed")


def main() -> None:
    args = harness.runs_and_workers(__doc__, runs=5)
    binary = harness.streamhost_binary()
    print(f"{args.runs} runs each, with --workers {args.workers}; {harness.machine()}.")
    cases = {
        "checkpoints": (10 * SHORT_MINUTES, True),
        "none": (10 * SHORT_MINUTES, False),
        "checkpoints, a tenth as long": (SHORT_MINUTES, True),
    }

    with tempfile.TemporaryDirectory(prefix="streamhost-bench-") as temporary:
        folder = Path(temporary)
        for minutes in {minutes for minutes, _ in cases.values()}:
            write_events(folder / f"{minutes}.jsonl", minutes)

        def command(name: str, minutes: int, checkpoints: bool) -> Command:
            argv: list[str | Path] = [binary, "run", Path(__file__).with_suffix(".yaml"), "--replay"]
            argv += ["--input", folder / f"{minutes}.jsonl", "--output", folder / name, "--workers", str(args.workers)]
            return Command(name, [*argv, "--state", folder / name / "state"] if checkpoints else argv, folder / name)

        def verify() -> None:
            for name, (minutes, _) in cases.items():
                require_counts(folder / name / "counts.jsonl", minutes)

        costs = harness.compare([command(name, *case) for name, case in cases.items()], args.runs, verify)

    harness.print_costs(costs)
    harness.print_ratios(costs, [("checkpoints", "none"), ("checkpoints", "checkpoints, a tenth as long")])


if __name__ == "__main__":
    main()
