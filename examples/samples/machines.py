"""Made-up records of milling machines, with the columns of the AI4I 2020 data set."""

from itertools import chain
from pathlib import Path
from random import Random

from samples.files import write_lines

BYTE_ORDER_MARK = "\ufeff"
HEADER = (
    "UDI,Product ID,Type,Air temperature [K],Process temperature [K],Rotational speed [rpm],Torque [Nm],"
    "Tool wear [min],Machine failure,TWF,HDF,PWF,OSF,RNF"
)
TYPE_WEIGHTS = {"L": 6, "M": 3, "H": 1}
KINDS_OF_FAILURE = 5
SAMPLE_RECORDS = 50


def record(random: Random, number: int) -> str:
    [kind] = random.choices(list(TYPE_WEIGHTS), list(TYPE_WEIGHTS.values()))
    air, torque = random.gauss(300, 2), random.uniform(20, 60)
    failures = [int(random.random() < 0.01) for _ in range(KINDS_OF_FAILURE)]
    measures = [f"{air:.1f}", f"{air + random.gauss(10, 1):.1f}", round(2100 - 14 * torque), f"{torque:.1f}"]
    cells = [number, f"{kind}{70000 + number}", kind, *measures, random.randrange(240), max(failures), *failures]
    return ",".join(map(str, cells))


def write_records(random: Random, count: int, path: Path) -> None:
    write_lines(path, chain([BYTE_ORDER_MARK + HEADER], (record(random, number + 1) for number in range(count))))


def write_sample(random: Random, folder: Path) -> None:
    write_records(random, SAMPLE_RECORDS, folder / "records.csv")
