"""What the engines are asked to do, and where."""

from dataclasses import dataclass
from pathlib import Path

from harness import ROOT

HERE = Path(__file__).resolve().parent
PARTITIONS = 4


class Failure(Exception):
    """An engine did not do its job. It is reported, and the others go on."""


@dataclass(frozen=True)
class Job:
    name: str
    outputs: tuple[str, ...]
    suffix: str = "jsonl"
    table: Path | None = None
    # The records and the lookup table, under the folder of real data.
    real: tuple[str, str] | None = None

    @property
    def manifest(self) -> Path:
        return HERE / f"streamhost/{self.name}.yaml"


SF = Job("sf", ("counts",), table=ROOT / "examples/sf/radio_code.json", real=("sf/calls.json.gz", "sf/radio_code.json"))
CHICAGO = Job(
    "chicago",
    ("crime_stats", "anomalies"),
    suffix="csv",
    table=ROOT / "examples/chicago/iucr_codes.csv",
    real=("chicago/crimes-2016.csv.gz", "chicago/iucr_codes.csv"),
)
KEYS = Job("keys", ("counts",))
RELAY = Job("relay", ("calls",))
BACKLOGS = {job.name: job for job in (SF, CHICAGO, KEYS)}


@dataclass(frozen=True)
class Task:
    """One run of a job. Every topic that it writes has a name that starts with `out`."""

    job: Job
    topic: str
    table: Path | None
    out: str
    folder: Path

    @property
    def topics(self) -> list[str]:
        return [f"{self.out}.{output}" for output in self.job.outputs]
