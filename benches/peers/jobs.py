"""The jobs that the engines run, and the topics and folder of one run."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from harness import ROOT

HERE = Path(__file__).resolve().parent
PARTITIONS = 4


class EngineFailure(Exception):
    """An engine failed or gave wrong rows. The failure is reported, and the other engines continue."""


class RealData(NamedTuple):
    """A job's real input files, relative to the folder of real data."""

    records: str
    lookup_table: str


@dataclass(frozen=True)
class Job:
    name: str
    outputs: tuple[str, ...]
    suffix: str = "jsonl"
    table: Path | None = None
    real: RealData | None = None
    other_manifest: Path | None = None

    @property
    def manifest(self) -> Path:
        return self.other_manifest or HERE / f"streamhost/{self.name}.yaml"


SF = Job(
    "sf",
    ("counts",),
    table=ROOT / "examples/sf/radio_code.json",
    real=RealData("sf/calls.json.gz", "sf/radio_code.json"),
)
CHICAGO = Job(
    "chicago",
    ("crime_stats", "anomalies"),
    suffix="csv",
    table=ROOT / "examples/chicago/iucr_codes.csv",
    real=RealData("chicago/crimes-2016.csv.gz", "chicago/iucr_codes.csv"),
)
KEYS = Job("keys", ("counts",))
RELAY = Job("relay", ("calls",))
BACKLOG_JOBS = {job.name: job for job in (SF, CHICAGO, KEYS)}


@dataclass(frozen=True)
class JobRun:
    """One run of a job. Every topic that it writes has a name that starts with `out`."""

    job: Job
    topic: str
    table: Path | None
    out: str
    folder: Path

    @property
    def topics(self) -> list[str]:
        return [f"{self.out}.{output}" for output in self.job.outputs]
