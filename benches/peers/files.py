"""Times the SF job from file to file, against DuckDB."""

import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import duckdb_sf
import harness
from harness import Command, Cost
from peers import rows
from peers.bench import Bench
from peers.engines import STREAMHOST
from peers.jobs import SF
from peers.results import Metrics
from peers.throughput import run_command

DUCKDB = "DuckDB"
COPIES = 10


@dataclass(frozen=True)
class Calls:
    """The SF job's input, once and in several copies, and the folder for its output."""

    once: Path
    copies: Path
    codes: Path
    output: Path

    def cases(self) -> dict[str, Path]:
        kind = "real" if harness.real_data() else "generated"
        return {f"{kind} calls": self.once, f"{kind} calls x{COPIES}": self.copies}

    def expected(self, file: Path) -> rows.Expected:
        return rows.expected(SF, "counts", file, self.codes)

    def streamhost_command(self, binary: str, file: Path, workers: int, into: Path | None = None) -> Command:
        return duckdb_sf.streamhost_command(binary, file, self.codes, workers, into or self.output)


def write_copies(calls: Path, years_back: range, file: Path) -> Path:
    """Each copy is moved to a year of its own, so that it repeats no call and shares no window."""
    text = calls.read_bytes()
    year = int(text.partition(b'"call_date_time":"')[2][:4])
    with file.open("wb") as copies:
        for back in years_back:
            copies.write(text.replace(b':"%d-' % year, b':"%d-' % (year - back)))
    return file


def run(command: Command, expected: rows.Expected, overhead: Cost) -> Metrics:
    assert command.scratch
    cost = run_command(command)
    rows.verify(expected, command.scratch / "**/counts.jsonl")
    return vars(Cost(cost.cpu_s - overhead.cpu_s, cost.wall_s - overhead.wall_s, cost.peak_mb))


@contextmanager
def calls_in_files(bench: Bench) -> Iterator[Calls]:
    with tempfile.TemporaryDirectory(dir=bench.work) as temporary:
        folder = Path(temporary)
        with redirect_stdout(sys.stderr):
            once, codes = duckdb_sf.prepare_input(folder)
        yield Calls(once, write_copies(once, range(COPIES), folder / "copies.jsonl"), codes, folder / "output")


def compare(bench: Bench, part: str, case: str, expected: rows.Expected, commands: Mapping[str, Command]) -> None:
    overheads: dict[str, Cost] = {}
    if DUCKDB in commands:
        # DuckDB is not charged for starting Python and importing it.
        overheads[DUCKDB] = harness.median_cost([harness.measure(duckdb_sf.START_UP) for _ in range(5)])
    trials = {name: partial(run, each, expected, overheads.get(name, Cost(0, 0, 0))) for name, each in commands.items()}
    bench.results.run_interleaved(part, case, trials, trials)


def measure(bench: Bench) -> None:
    with calls_in_files(bench) as calls:
        for case, file in calls.cases().items():
            both = {
                STREAMHOST: calls.streamhost_command(bench.streamhost, file, 1),
                DUCKDB: duckdb_sf.duckdb_command(file, calls.codes, 1, calls.output),
            }
            selected = {name: command for name, command in both.items() if name in bench.selected_engines}
            compare(bench, "files", case, calls.expected(file), selected)
