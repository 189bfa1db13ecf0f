"""Measures commands side by side.

Runs are interleaved, and each repetition starts with a different command, so that drift in the machine's speed
favours none of them.
"""

import argparse
import json
import mmap
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parent.parent
# More than any one run allocates, with the page cache for its output.
WARM_BYTES = 2 << 30


@dataclass(frozen=True)
class Command:
    name: str
    argv: Sequence[str | Path]
    # The command's output folder. It is removed before timing starts, so no run pays for deleting earlier results.
    scratch: Path | None = None


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    peak_mb: float


def reexec_in_venv() -> None:
    """Restarts this script in the virtual environment of scripts/setup, if this Python lacks a needed package."""
    if not all(map(find_spec, ["duckdb", "confluent_kafka"])):
        venv = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamhost/venv"
        python = venv / "bin/python"
        if not python.exists() or Path(sys.prefix) == venv:
            sys.exit("this Python lacks the packages of benches/requirements.txt; run scripts/setup")
        os.execv(python, [str(python), *sys.argv])


def parse_runs_and_workers(description: str | None, runs: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=runs, help="timed runs of each command (default: %(default)s)")
    parser.add_argument("--workers", type=int, default=1, help="worker threads (default: %(default)s)")
    args = parser.parse_args()
    if args.runs < 1:
        parser.error("--runs must be at least 1")
    return args


def release_binary(variable: str, *target: str) -> str:
    """The binary that the environment variable names, or else a fresh release build of the cargo target."""
    if named := os.environ.get(variable):
        return shutil.which(named) or sys.exit(f"{variable} is {named}, which is not a program")
    argv = ["cargo", "build", "--release", *target, "--message-format", "json-render-diagnostics"]
    build = subprocess.run(argv, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
    if build.returncode:
        sys.exit("the release build failed; cargo's message is above")
    return next(str(path) for line in build.stdout.splitlines() if (path := json.loads(line).get("executable")))


def streamhost_binary() -> str:
    return release_binary("STREAMHOST", "--bin", "streamhost")


def real_data() -> Path | None:
    """The folder of real data sets, when there is one."""
    named = os.environ.get("STREAMHOST_REAL_DATA")
    return Path(named) / "data" if named else None


def real_or_generated(job: str, real_file: str, records: int, generated: Path) -> Path | None:
    """Returns the path of the real data file. Without real data, writes records to `generated` and returns None."""
    data = real_data()
    if data is None:
        print(f"STREAMHOST_REAL_DATA is not set, so these are {records:,} generated records, not the real ones.")
        generate = [sys.executable, str(ROOT / "examples/generate.py"), job]
        subprocess.run([*generate, "--records", str(records), "--out", str(generated)], check=True)
        return None
    if not (data / real_file).exists():
        sys.exit(f"{data / real_file} was not found; correct STREAMHOST_REAL_DATA, or unset it to generate records")
    return data / real_file


def warm_free_memory() -> None:
    """Touches and frees some memory, so that the run that follows gets pages that are really there.

    A virtual machine may return its free pages to the host after a few seconds. Faulting them in again then costs up to
    50 times as much CPU time, which would be charged to whichever run happens to get them.
    """
    size = min(WARM_BYTES, os.sysconf("SC_PHYS_PAGES") // 8 * mmap.PAGESIZE)
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) as memory:
        with suppress(AttributeError, OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        memory[:: mmap.PAGESIZE] = bytes(size // mmap.PAGESIZE)


def measure(command: Command) -> Cost:
    """Runs a command once, and ends the benchmark if it fails.

    A child's peak memory starts at that of the process it was forked from. The command is therefore started by GNU
    time, which takes only about 1 MB and reports the command's peak. GNU time rounds CPU time to 10 ms, so CPU time
    comes from this script's wait4 instead, which covers both processes.
    """
    launcher = shutil.which("gtime") or shutil.which("time") or sys.exit("GNU time was not found; run scripts/setup")
    if command.scratch:
        shutil.rmtree(command.scratch, ignore_errors=True)
    warm_free_memory()
    with tempfile.NamedTemporaryFile("r") as peak_kib, tempfile.TemporaryFile("w+", errors="replace") as errors:
        argv = [launcher, "--format=%M", f"--output={peak_kib.name}", *command.argv]
        started = time.perf_counter()
        child = subprocess.Popen(argv, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=errors)
        _, status, usage = os.wait4(child.pid, 0)
        wall_s = time.perf_counter() - started
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            errors.seek(0)
            line = shlex.join(map(str, command.argv))
            sys.exit(f"{command.name} failed with status {child.returncode}: {line}\n{errors.read()}")
        return Cost(usage.ru_utime + usage.ru_stime, wall_s, int(peak_kib.read()) * 1024 / 1e6)


def compare(commands: Sequence[Command], runs: int, verify: Callable[[], None]) -> dict[str, list[Cost]]:
    """Runs each command once to warm the caches, has `verify` check the output, and then makes the timed runs."""
    for command in commands:
        measure(command)
    verify()
    costs: dict[str, list[Cost]] = {command.name: [] for command in commands}
    for repetition in range(runs):
        first = repetition % len(commands)
        for command in [*commands[first:], *commands[:first]]:
            costs[command.name].append(measure(command))
    return costs


def require_same_rows(expected: Path, actual: Path) -> None:
    argv = [sys.executable, str(ROOT / "scripts/same-rows"), str(expected), str(actual)]
    result = subprocess.run(argv, capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(f"{actual} differs from {expected}, so nothing was timed:\n{result.stdout}{result.stderr}")


def median_cost(costs: Sequence[Cost]) -> Cost:
    return Cost(median(c.cpu_s for c in costs), median(c.wall_s for c in costs), median(c.peak_mb for c in costs))


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    return f"{model}, {os.cpu_count()} cores, {platform.system()}, load {os.getloadavg()[0]:.1f}"


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Prints a Markdown table, which reads well on a terminal and can be pasted into the manual."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in [rows[0], ["-" * width for width in widths], *rows[1:]]:
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)), "|")


def spread(values: Sequence[float], digits: int) -> str:
    return f"{median(values):,.{digits}f} ({min(values):,.{digits}f} to {max(values):,.{digits}f})"


def print_costs(costs: Mapping[str, Sequence[Cost]]) -> None:
    rows = [["median (least to most)", "CPU s", "wall s", "peak MB"]]
    for name, runs in costs.items():
        cpu = spread([run.cpu_s for run in runs], 3)
        wall = spread([run.wall_s for run in runs], 3)
        peak = spread([run.peak_mb for run in runs], 0)
        rows.append([name, cpu, wall, peak])
    print_table(rows)


def print_ratios(costs: Mapping[str, Sequence[Cost]], pairs: Sequence[tuple[str, str]]) -> None:
    rows = [["ratio of medians", "CPU", "wall", "peak"]]
    for name, baseline in pairs:
        cost = median_cost(costs[name])
        base = median_cost(costs[baseline])
        ratios = cost.cpu_s / base.cpu_s, cost.wall_s / base.wall_s, cost.peak_mb / base.peak_mb
        rows.append([f"{name} / {baseline}", *(f"{ratio:.2f}" for ratio in ratios)])
    print_table(rows)
