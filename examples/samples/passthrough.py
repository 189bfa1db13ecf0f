"""Made-up lines of text in several shapes, since this pipeline parses none of them."""

from collections.abc import Iterator
from pathlib import Path
from random import Random

from .files import write_lines

SHAPES = ["door {n} opened", '{{"door": {n}, "open": true}}', "{n},closed,café"]


def lines(random: Random, count: int) -> Iterator[str]:
    return (SHAPES[index % len(SHAPES)].format(n=random.randrange(1, 100)) for index in range(count))


def write_sample(random: Random, folder: Path) -> None:
    write_lines(folder / "lines.txt", lines(random, 6))


def write_records(random: Random, count: int, path: Path) -> None:
    write_lines(path, lines(random, count))
