"""A made-up access log in the combined format of Apache and nginx. The server is unwell in every third minute."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from random import Random

from samples.files import write_lines

START = datetime(2024, 5, 1, 10)
REQUESTS = ["GET /", "GET /products?page=2", "GET /static/shop.css", "POST /cart", "POST /checkout"]
AGENTS = ["Mozilla/5.0 (X11; Linux x86_64)", "curl/8.5.0"]
USUAL_STATUSES = {200: 85, 304: 8, 404: 5, 500: 2}
UNWELL_STATUSES = {200: 60, 502: 15, 503: 25}
# A line is written when its response ends, and has the time at which its request began.
LONGEST_RESPONSE_SECONDS = 4
SAMPLE_LINES, SAMPLE_LINES_A_MINUTE = 80, 20
DENSE_LINES_A_MINUTE = 6_000


def lines(random: Random, count: int, lines_a_minute: int) -> Iterator[str]:
    for number in range(count):
        seconds = max(0, number * 60 // lines_a_minute - random.randint(0, LONGEST_RESPONSE_SECONDS))
        time = START + timedelta(seconds=seconds)
        weights = UNWELL_STATUSES if time.minute % 3 == 2 else USUAL_STATUSES
        [status] = random.choices(list(weights), list(weights.values()))
        client = f"192.0.2.{random.randint(1, 30)}"
        request = f"{random.choice(REQUESTS)} HTTP/1.1"
        response = f"{status} {random.randint(100, 9000)}"
        yield f'{client} - - [{time:%d/%b/%Y:%H:%M:%S} +0000] "{request}" {response} "-" "{random.choice(AGENTS)}"'


def write_sample(random: Random, folder: Path) -> None:
    write_lines(folder / "access.log", lines(random, SAMPLE_LINES, SAMPLE_LINES_A_MINUTE))


def write_records(random: Random, count: int, path: Path) -> None:
    write_lines(path, lines(random, count, DENSE_LINES_A_MINUTE))
