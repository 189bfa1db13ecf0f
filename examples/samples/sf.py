"""Made-up calls to the police, with the fields of San Francisco's calls for service."""

import json
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from itertools import accumulate
from pathlib import Path
from random import Random

from samples.files import write_json_lines, write_lines

START = datetime(2024, 3, 15, 18, 0)
SECONDS_BETWEEN_CALLS = 40
# Well within the manifest's delay, so that a replay finds no call late.
MOST_SECONDS_BEHIND = 150

RADIO_CODES = {
    "ADV": "Advice given",
    "ARR": "Person taken into custody",
    "CIT": "Ticket written",
    "GOA": "Nobody there",
    "HAN": "Settled at the scene",
    "REP": "Written up",
}
UNLISTED_CODE = "UNK"

# Crime type and disposition, by weight. They are few, so that counts pass 1 and the result fits on a screen.
SAMPLE_KINDS = {
    ("Loud Party", "ADV"): 5,
    ("Loud Party", "GOA"): 2,
    ("Blocked Garage", "CIT"): 5,
    ("Blocked Garage", UNLISTED_CODE): 2,
    ("Shop Alarm", "HAN"): 4,
    ("Bicycle Theft", "REP"): 2,
    ("Bicycle Theft", "ARR"): 1,
    ("Lost Dog", "HAN"): 1,
}

STREETS = ["Alder St", "Foghorn Av", "Gull St", "Juniper Wy", "Lantern St", "Pelican Bl", "Quarry Rd", "Tidewater Av"]
PLACES = ["Foghorn Market, Sf", "Lantern Square, Sf", "Tidewater Tram Stop, Sf"]

Call = dict[str, str]
Kind = tuple[str, str]


def place(random: Random) -> tuple[str, str, str]:
    """An address, its type, and the name of what is there."""
    street, crossing = random.sample(STREETS, 2)
    block = f"{random.randrange(1, 40)}00 Block Of {street}"
    roll = random.random()
    if roll < 0.55:
        return block, "Premise Address", ""
    if roll < 0.88:
        return f"{street}/{crossing}", "Intersection", ""
    return block, "Common Location", random.choice(PLACES)


def call(random: Random, number: int, kind: Kind) -> Call:
    behind = random.randrange(MOST_SECONDS_BEHIND) if random.random() < 0.25 else 0
    time = START + timedelta(seconds=max(0, number * SECONDS_BETWEEN_CALLS - behind))
    day = f"{time:%Y-%m-%d}T00:00:00.000"
    address, address_type, common_location = place(random)
    return {
        "crime_id": str(240_750_001 + number),
        "original_crime_type_name": kind[0],
        "report_date": day,
        "call_date": day,
        "offense_date": day,
        "call_time": f"{time:%H:%M}",
        "call_date_time": f"{time:%Y-%m-%dT%H:%M}:00.000",
        "disposition": kind[1],
        "address": address,
        "city": "San Francisco",
        "state": "CA",
        "agency_id": "1",
        "address_type": address_type,
        "common_location": common_location,
    }


def calls(random: Random, count: int, kind: Callable[[], Kind], repeat_every: int) -> Iterator[Call]:
    last: Call = {}
    for number in range(count):
        if (number + 1) % repeat_every:
            last = call(random, number, kind())
        yield last


def write_sample(random: Random, folder: Path) -> None:
    kinds, weights = list(SAMPLE_KINDS), list(SAMPLE_KINDS.values())
    sample = calls(random, 60, lambda: random.choices(kinds, weights)[0], repeat_every=35)
    write_json_lines(folder / "calls.jsonl", sample)
    table = [{"description": text, "disposition_code": code} for code, text in RADIO_CODES.items()]
    write_lines(folder / "radio_code.json", [json.dumps(table, indent=4)])


def write_records(random: Random, count: int, path: Path) -> None:
    # The real crime types are typed by hand: a few are common, and thousands are rare.
    types = [f"Incident {rank:05}" for rank in range(1, 3501)]
    shares = list(accumulate(rank**-1.2 for rank in range(1, len(types) + 1)))
    codes = [*RADIO_CODES, UNLISTED_CODE]

    def kind() -> Kind:
        return random.choices(types, cum_weights=shares)[0], random.choice(codes)

    write_json_lines(path, calls(random, count, kind, repeat_every=50_000))
