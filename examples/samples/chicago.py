"""Made-up crimes and IUCR codes, with the columns of Chicago's."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from random import Random

from samples.files import write_csv

START = datetime(2024, 1, 22)
MINUTES_A_DAY = 24 * 60
FIRST_ID = 90_000_001

# Code, and primary and secondary description. As in the real table, the codes are written without their leading zero.
INDEX_CODES = {
    "0701": ("THEFT", "BICYCLE"),
    "0702": ("THEFT", "PARCEL, FROM A DOORSTEP"),
    "0751": ("BURGLARY", "GARDEN SHED"),
}
OTHER_CODES = {
    "048X": ("BATTERY", "SHOVING"),
    "7101": ("VANDALISM", "PAINT ON A WALL"),
    "7102": ("VANDALISM", "BROKEN WINDOW"),
}
CODES = INDEX_CODES | OTHER_CODES
UNLISTED_CODE = "9999"

SAMPLE_DISTRICTS, SAMPLE_DAYS = (3, 12, 18), 21
# Of a district's three crimes a day, one is an index crime. On these days all are: 13 of 21 in a week that has them.
SAMPLE_WAVE = {(12, 10), (12, 11), (12, 12)}

Crime = dict[str, object]


def place(random: Random) -> Crime:
    return {"Latitude": f"{random.uniform(41.65, 42.02):.9f}", "Longitude": f"{random.uniform(-87.85, -87.53):.9f}"}


def sample(random: Random) -> Iterator[Crime]:
    """With the topic's columns."""
    crimes = [(START + timedelta(days=2, hours=9), SAMPLE_DISTRICTS[0], UNLISTED_CODE)]
    for day in range(SAMPLE_DAYS):
        for district in SAMPLE_DISTRICTS:
            rest = INDEX_CODES if (district, day) in SAMPLE_WAVE else OTHER_CODES
            for codes in INDEX_CODES, rest, rest:
                time = START + timedelta(days=day, minutes=random.randrange(MINUTES_A_DAY))
                crimes.append((time, district, random.choice(list(codes))))
    for number, (time, district, code) in enumerate(sorted(crimes)):
        yield {
            "ID": FIRST_ID + number,
            "Date": f"{time.isoformat()}.000Z",
            "IUCR": code,
            "Arrest": random.random() < 0.2,
            "Domestic": random.random() < 0.15,
            "District": float(district),
            "ComArea": float(random.randint(1, 77)) if random.random() < 0.9 else "",
            **place(random),
        }


def records(random: Random, count: int) -> Iterator[Crime]:
    """With the columns of the city's export: 735 crimes a day in 22 districts, in no order within a day."""
    # Backwards from the sample, since a crime in the future would be rejected.
    per_day = 735
    first_day = START - timedelta(days=count // per_day)
    for number in range(count):
        time = first_day + timedelta(days=number // per_day, minutes=random.randrange(MINUTES_A_DAY))
        code = random.choice(list(INDEX_CODES if random.random() < 0.42 else OTHER_CODES))
        district = random.randint(1, 22)
        yield {
            "ID": FIRST_ID + number,
            "Case Number": f"ZZ{number:06}",
            "Date": f"{time:%m/%d/%Y %I:%M:%S %p}",
            "Block": f"{random.randrange(130):03}XX W LANTERN AVE",
            "IUCR": code,
            "Primary Type": CODES[code][0],
            "Description": CODES[code][1],
            "Location Description": random.choice(["STREET", "APARTMENT", "PARK", "SHOP, SMALL"]),
            "Arrest": "true" if random.random() < 0.2 else "false",
            "Domestic": "true" if random.random() < 0.15 else "false",
            "Beat": f"{district:02}{random.randint(11, 35)}",
            "District": f"{district:03}",
            "Ward": random.randint(1, 50),
            "Community Area": random.randint(1, 77),
            "FBI Code": "06" if code in INDEX_CODES else "26",
            "X Coordinate": random.randrange(1_100_000, 1_205_000),
            "Y Coordinate": random.randrange(1_814_000, 1_951_000),
            "Updated On": f"{time + timedelta(days=7):%m/%d/%Y} 03:50:00 PM",
            **place(random),
        }


def table() -> Iterator[dict[str, str]]:
    for code, (primary, secondary) in CODES.items():
        yield {
            "IUCR": code.lstrip("0"),
            "PRIMARY DESCRIPTION": primary,
            "SECONDARY DESCRIPTION": secondary,
            "INDEX CODE": "I" if code in INDEX_CODES else "N",
        }


def write_sample(random: Random, folder: Path) -> None:
    write_csv(folder / "crimes.csv", sample(random))
    write_csv(folder / "iucr_codes.csv", table())


def write_records(random: Random, count: int, path: Path) -> None:
    write_csv(path, records(random, count))
