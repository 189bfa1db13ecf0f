#!/usr/bin/env python3
"""Swaps a rule 100 times in a pipeline that is given records as fast as it will take them.

Every other swap brings code that was never compiled before, and the rest change a setting. The same length of time
with no swap follows, for comparison. STREAMHOST names the binary, by default a fresh release build.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from statistics import median
from typing import IO, Any

import harness
from harness import ROOT

KEYS = 1_000
FIRST_SECOND = 1_600_000_000
MANIFEST = Path(__file__).with_suffix(".yaml")
RULE = ROOT / "tests/plugins/compiled/test-running.wasm"


class Feeder(threading.Thread):
    """Gives each key one record for each second of event time."""

    def __init__(self, pipe: IO[bytes]) -> None:
        super().__init__(daemon=True)
        self.pipe, self.seconds, self.enough = pipe, 0, threading.Event()

    def run(self) -> None:
        second = "".join(f'{{"k":{key},"n":1,"t":@}}\n' for key in range(KEYS)).encode()
        while not self.enough.is_set():
            self.pipe.write(second.replace(b"@", str(FIRST_SECOND + self.seconds).encode()))
            self.seconds += 1
        self.pipe.close()


def variant(folder: Path, number: int) -> Path:
    """The rule with a custom section added, which gives it another hash."""
    name = f"variant-{number}".encode()
    path = folder / "variant.wasm"
    path.write_bytes(RULE.read_bytes() + bytes([0, len(name) + 1, len(name)]) + name)
    return path


def measure(binary: str, workers: int, swaps: int, seconds: float) -> tuple[list[str], float]:
    """Returns a row of the table, and how long the load lasted."""
    with tempfile.TemporaryDirectory(prefix="streamhost-bench-") as temporary:
        folder = Path(temporary)
        which: list[str | Path] = [MANIFEST, "--state", folder / "state"]
        argv: list[str | Path] = [binary, "run", *which, "--input", "-", "--replay", "--workers", str(workers)]
        environment = {**os.environ, "XDG_CACHE_HOME": temporary, "STREAMHOST_LOG": "warn"}
        run = subprocess.Popen([*argv, "--output", folder], stdin=subprocess.PIPE, env=environment)
        assert run.stdin
        feeder = Feeder(run.stdin)
        feeder.start()

        def status() -> Any:
            while True:
                asked = subprocess.run([binary, "status", *which, "--json"], capture_output=True, check=False)
                if not asked.returncode:
                    return json.loads(asked.stdout)
                if run.poll() is not None:
                    sys.exit("the pipeline has ended")
                time.sleep(0.1)

        first, began = status(), time.monotonic()
        for number in range(swaps):
            change = ["--set", f"at_least={-number}"] if number % 2 else [str(variant(folder, number))]
            subprocess.run([binary, "swap", *which, "numbered", *change], env=environment, check=True)
        time.sleep(seconds)
        last, took = status(), time.monotonic() - began
        feeder.enough.set()
        if run.wait():
            sys.exit("the pipeline failed")
        rows = [json.loads(line) for line in (folder / "sums.jsonl").read_text().splitlines()]
    each = feeder.seconds
    expected = [{"k": key, "records": each, "numbers": each * (each + 1) // 2} for key in range(KEYS)]
    if sorted(rows, key=lambda row: row["k"]) != expected or len(last["swaps"]) != min(swaps, 100):
        sys.exit("records were lost or repeated, or a swap was")
    pauses = [1e3 * swap["pause_seconds"] for swap in last["swaps"]]
    return [
        f"{swaps} swaps",
        f"{each * KEYS:,}",
        f"{(last['read'] - first['read']) / took:,.0f}",
        f"{median(pauses):.3f}, {max(pauses):.3f}" if pauses else "",
        f"{1e3 * last['longest_pause_seconds']:.1f}",
    ], took


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--swaps", type=int, default=100, help="how many to make (default: %(default)s)")
    parser.add_argument("--workers", type=int, default=1, help="worker threads (default: %(default)s)")
    args = parser.parse_args()
    binary = harness.streamhost_binary()
    print(f"With --workers {args.workers}; {harness.machine()}.")
    swapped, took = measure(binary, args.workers, args.swaps, 0)
    calm, _ = measure(binary, args.workers, 0, took)
    heading = ["", "records, each counted once", "records a second", "switch ms: median, most", "longest pause ms"]
    harness.print_table([heading, swapped, calm])
    print("\nThe longest pause is the longest time between two rounds, whatever its cause.")


if __name__ == "__main__":
    main()
