"""Made-up radar readings, with the fields of Belo Horizonte's."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from random import Random

from samples.files import write_json_lines

START = datetime(2024, 3, 15, 7, 0)
WINDOW_SECONDS = 300
FREE_KMH, JAMMED_KMH = (45, 62), (8, 24)
# What a radar writes when it fails to measure.
FAILED_KMH = [0, 999]

# Each class with its share, and its least and greatest length in metres. The real files have that trailing space too.
CLASSES = {"AUTOMÓVEL": (14, 3.6, 4.9), "MOTO": (3, 1.0, 2.0), "CAMINHÃO / ÔNIBUS ": (3, 8.0, 14.0)}
STREETS = ["Av. das Acácias", "Av. do Ipê Roxo", "Rua da Estação Velha", "Rua dos Sabiás"]

SAMPLE_SENSORS, SAMPLE_WINDOWS = (101, 102), 5
# The sensor and the window, which has the three before it that the rule needs.
SAMPLE_JAM = (102, 3)

Reading = dict[str, object]


def reading(random: Random, sensor: int, second: int, kmh: int) -> Reading:
    kind = random.choices(list(CLASSES), [share for share, _, _ in CLASSES.values()])[0]
    _, shortest, longest = CLASSES[kind]
    return {
        "ID EQP": sensor,
        "DATA HORA": (START + timedelta(seconds=second)).isoformat(),
        "MILESEGUNDO": random.randrange(1000),
        "FAIXA": random.randint(1, 4),
        "VELOCIDADE DA VIA": "60",
        "VELOCIDADE AFERIDA": str(kmh),
        "CLASSIFICAÇÃO": kind,
        "TAMANHO": f"{round(random.uniform(shortest, longest), 1):g}",
        "NUMERO DE SÉRIE": 7000 + sensor,
        "LATITUDE": f"{-19.8 - sensor * 0.00071:.5f}",
        "LONGITUDE": f"{-43.9 - sensor * 0.00053:.5f}",
        "ENDEREÇO": f"{STREETS[sensor % len(STREETS)]}, oposto ao nº {sensor * 7}",
        "SENTIDO": "Centro/Bairro" if sensor % 2 else "Bairro/Centro",
    }


def sample(random: Random) -> Iterator[Reading]:
    """Each sensor reports a window at a time, so the readings are up to a window out of order."""
    for window in range(SAMPLE_WINDOWS):
        for sensor in SAMPLE_SENSORS:
            jammed = (sensor, window) == SAMPLE_JAM
            count, kmh = (14, JAMMED_KMH) if jammed else (random.randint(4, 6), FREE_KMH)
            speeds = [random.randint(*kmh) for _ in range(count)]
            if window == 1:
                speeds[0] = FAILED_KMH[sensor % 2]
            for second, speed in zip(sorted(random.sample(range(WINDOW_SECONDS), count)), speeds, strict=True):
                yield reading(random, sensor, window * WINDOW_SECONDS + second, speed)


def records(random: Random, count: int) -> Iterator[Reading]:
    """Six readings a second from 62 sensors, a few of them up to 25 minutes behind. One sensor an hour is jammed."""
    sensors, per_second = range(101, 163), 6
    for number in range(count):
        second = number // per_second
        jam = sensors[second // 3600 % len(sensors)] if second % 3600 >= 3000 else None
        sensor = jam if jam and random.random() < 0.03 else random.choice(sensors)
        kmh = random.randint(*(JAMMED_KMH if sensor == jam else FREE_KMH))
        if random.random() < 0.005:
            kmh = random.choice(FAILED_KMH)
        behind = random.randrange(25 * 60) if random.random() < 0.01 else 0
        yield reading(random, sensor, max(0, second - behind), kmh)


def write_sample(random: Random, folder: Path) -> None:
    write_json_lines(folder / "readings.jsonl", sample(random))


def write_records(random: Random, count: int, path: Path) -> None:
    write_json_lines(path, records(random, count))
