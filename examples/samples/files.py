"""Writers that give the same bytes on every system."""

import csv
import json
from collections.abc import Iterable, Mapping
from pathlib import Path


def write_lines(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)


def write_json_lines(path: Path, records: Iterable[object]) -> None:
    write_lines(path, (json.dumps(record, ensure_ascii=False, separators=(",", ":")) for record in records))


def write_csv(path: Path, records: Iterable[Mapping[str, object]]) -> None:
    """The header is the names of the first record."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, record in enumerate(records):
            if number == 0:
                writer.writerow(record)
            writer.writerow(record.values())
