"""Writers that give the same bytes on every system."""

import json
from collections.abc import Iterable
from pathlib import Path


def write_lines(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)


def write_json_lines(path: Path, records: Iterable[object]) -> None:
    write_lines(path, (json.dumps(record, ensure_ascii=False, separators=(",", ":")) for record in records))
