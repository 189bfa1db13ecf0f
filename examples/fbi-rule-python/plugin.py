"""Finds the windows in which a district's share of FBI index crimes is over `percent`."""

from dataclasses import dataclass
from datetime import datetime

from streamhost import rule

__version__ = "0.1.0"


@dataclass
class Stats:
    window_start: datetime
    window_end: datetime
    district: int | None
    fbi_index_crimes: int
    total_crimes: int


@dataclass
class Anomaly:
    start_date: datetime
    end_date: datetime
    district: int
    fbi_index_crimes: int
    total_crimes: int
    fbi_crime_percentage: float


@dataclass
class Settings:
    percent: float


@rule
def anomaly(stats: Stats, settings: Settings) -> Anomaly | None:
    if stats.district is None or stats.total_crimes == 0:
        return None
    # Dividing last rounds only once, so a share that equals `percent` is never found to be over it.
    percentage = 100 * stats.fbi_index_crimes / stats.total_crimes
    if percentage <= settings.percent:
        return None
    return Anomaly(
        stats.window_start, stats.window_end, stats.district, stats.fbi_index_crimes, stats.total_crimes, percentage
    )
