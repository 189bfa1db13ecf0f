"""Computes random expressions on random rows with streamhost and with DuckDB, and prints where they disagree.

Usage: against_duckdb.py STREAMHOST FIRST_SEED END_SEED
"""

import json
import math
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from random import Random
from typing import Any

import duckdb
import grammar
from grammar import Expression

ROWS = 60
GROUPS = 7
STEPS_A_RUN = 190
ZONES = ["America/Chicago", "UTC", "Asia/Kolkata", "Europe/Warsaw"]
FAILED = "<failed>"

Row = dict[str, Any]
# By the row's id, or the group's number.
Results = dict[int, Any]

FIELDS: dict[str, tuple[object, str]] = {
    "id": ("integer", "bigint"),
    "i": ("integer", "bigint"),
    "j": ("integer", "bigint"),
    "n": ("integer", "bigint"),
    "f": ("float", "double"),
    "g": ("float", "double"),
    "d": ({"type": "decimal", "scale": 2}, "decimal(38, 2)"),
    "e": ({"type": "decimal", "scale": 4}, "decimal(38, 4)"),
    "s": ("text", "varchar"),
    "u": ("text", "varchar"),
    "numeral": ("text", "varchar"),
    "b": ("boolean", "boolean"),
    "t": ("time", "timestamptz"),
    "v": ("time", "timestamptz"),
    "a doc": ("json", "json"),
    "team": ("integer", "bigint"),
}

INTEGERS = [0, 1, -1, 2**31, 2**53 + 1, 2**63 - 1, -(2**63), -(2**63) + 1, 3_037_000_500]
FLOATS = [0.0, -0.0, 0.5, -0.5, 1.5, 2.5, 1.0, 0.1, 1e15, 1e16, 1e-7, 2.0**63, 5e-324, 1.7976931348623157e308, -1e308]
DECIMALS = ["0", "0.05", "-0.5", "2.5", "19.99", "-1.25", "9223372036854775807.5", "9" * 34 + ".99", "-" + "9" * 20]
TEXTS = ["a", "ab", "abc", " a b ", "ABC", "héllo É", "%", "a_c", "😀x", "12", "[1]", "a,b,,c", "2024-02-29", "\tb\n"]
NUMERALS = ["0", "-7", " 12 ", "+3", "1.5", "2.5", "-0.005", "1e3", ".5", "9223372036854775808", "x", "1 2", "1e40"]
TIMES = [
    "2024-03-10T07:59:59.999999Z",
    "2024-03-10T08:00:00Z",
    "2024-03-31T01:00:00Z",
    "2024-02-29T12:00:00Z",
    "2021-01-01T03:00:00Z",
    "2024-01-31T23:30:00Z",
    "1970-01-01T00:00:00Z",
    "1969-12-31T23:59:59.5Z",
    "9990-12-31T12:00:00Z",
]
DOCUMENTS = [{"a": [1, "é", None], "o": {"k": True}}, {"a": 'x"y', "o": 5}, [[], 2], {"a": None}, {}, 7]


def random_row(random: Random, number: int) -> Row:
    def value(extremes: list[Any], ordinary: Callable[[], object]) -> object:
        return random.choices([None, random.choice(extremes), ordinary()], [1, 3, 3])[0]

    def integer() -> object:
        return value(INTEGERS, lambda: random.randint(-1000, 1000))

    def real() -> object:
        return value(FLOATS, lambda: random.uniform(-1, 1) * 10 ** random.randint(0, 4))

    def text() -> object:
        return value(TEXTS, lambda: "".join(random.choices("abcAB é1", k=random.randint(1, 6))))

    def time() -> object:
        start = datetime(2023, 1, 1, tzinfo=UTC)
        return value(TIMES, lambda: (start + timedelta(microseconds=random.randrange(10**14))).isoformat())

    return {
        "id": number,
        "i": integer(),
        "j": integer(),
        "n": value([0, 1], lambda: random.randint(-5, 12)),
        "f": real(),
        "g": real(),
        "d": value(DECIMALS, lambda: str(Decimal(random.randint(-99999, 99999)).scaleb(-2))),
        "e": value(DECIMALS[:6], lambda: str(Decimal(random.randint(-99999, 99999)).scaleb(-4))),
        "s": text(),
        "u": text(),
        "numeral": value(NUMERALS, lambda: str(round(random.uniform(-99, 99), 3))),
        "b": value([True], lambda: False),
        "t": time(),
        "v": time(),
        "a doc": value(DOCUMENTS, lambda: {"a": [random.randrange(9)] * random.randrange(3)}),
        "team": random.randrange(GROUPS),
    }


class Streamhost:
    def __init__(self, binary: str, zone: str, rows: list[Row]) -> None:
        self.binary, self.zone, self.rows = binary, zone, rows

    def run(self, steps: list[dict[str, object]], key: str) -> Iterator[Results]:
        """What each step gives as `x`. A row that is missing was rejected."""
        for start in range(0, len(steps), STEPS_A_RUN):
            named = {f"e{number}": step for number, step in enumerate(steps[start : start + STEPS_A_RUN])}
            results: dict[str, Results] = {name: {} for name in named}
            for line in self.output_of(named):
                row = json.loads(line, parse_float=Decimal)
                results[row.get("sink", "e0").removeprefix("to_")][row[key]] = row["x"]
            yield from results.values()

    def output_of(self, steps: dict[str, dict[str, object]]) -> list[bytes]:
        fields = {name: field for name, (field, _) in FIELDS.items()}
        manifest = {
            "version": 1,
            "name": "random",
            "timezone": self.zone,
            "sources": {"rows": {"file": "rows.jsonl", "trim": False, "max_rejected": 1, "fields": fields}},
            "steps": {name: {"from": "rows", **step} for name, step in steps.items()},
            "sinks": {f"to_{name}": {"from": name, "console": {}} for name in steps},
        }
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "rows.jsonl").write_text(
                "".join(f"{json.dumps(row, ensure_ascii=False)}\n" for row in self.rows), "utf-8"
            )
            Path(folder, "random.yaml").write_text(json.dumps(manifest, indent=1, ensure_ascii=False), "utf-8")
            run = subprocess.run([self.binary, "run", "random.yaml"], cwd=folder, capture_output=True, check=False)
        if run.returncode != 0:
            sys.exit(run.stderr.decode()[-3000:])
        return run.stdout.splitlines()


def open_duckdb(zone: str, rows: list[Row]) -> duckdb.DuckDBPyConnection:
    database = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
    # The optimizer would move a repeated part of an expression out of the `try` around it.
    database.execute(f"pragma disable_optimizer; set timezone = '{zone}'; {grammar.MACROS}")
    columns = ", ".join(f'"{name}" {kind}' for name, (_, kind) in FIELDS.items())
    database.execute(f"create table rows ({columns})")
    for row in rows:
        document = None if row["a doc"] is None else json.dumps(row["a doc"], separators=(",", ":"), ensure_ascii=False)
        cells = [repr(cell) if isinstance(cell, float) else cell for cell in (row | {"a doc": document}).values()]
        database.execute(f"insert into rows values ({', '.join('?' * len(FIELDS))})", cells)
    return database


def comparable(expression: Expression, text: str) -> str:
    """Makes a time or JSON a value that both sides print alike."""
    if expression.kind == "time":
        return f"epoch_us({text})"
    return f"{text}::varchar" if expression.kind == "json" else text


def agree(ours: object, theirs: object) -> bool:
    if isinstance(theirs, float):
        return isinstance(ours, Decimal) and math.isclose(ours, theirs, rel_tol=1e-13)
    if isinstance(theirs, Decimal):
        # The scales must agree too.
        return isinstance(ours, Decimal | int) and f"{Decimal(ours):f}" == f"{theirs:f}"
    return type(ours) is type(theirs) and ours == theirs


def is_unsure(ours: object, theirs: object) -> bool:
    return theirs == FAILED or (isinstance(theirs, float) and isinstance(ours, Decimal) and float(ours) != theirs)


class Comparison:
    def __init__(self, binary: str, seed: int) -> None:
        self.seed = seed
        self.random = Random(seed)
        self.rows = [random_row(self.random, number) for number in range(ROWS)]
        self.streamhost = Streamhost(binary, ZONES[seed % len(ZONES)], self.rows)
        self.duckdb = open_duckdb(self.streamhost.zone, self.rows)
        self.expressions = self.values = self.failures = self.disagreements = 0

    def compare(self, expression: Expression, ours: Results, theirs: Results) -> None:
        self.expressions += 1
        self.values += len(theirs)
        self.failures += sum(value == FAILED for value in theirs.values())
        wrong = [key for key, value in theirs.items() if not agree(ours.get(key, FAILED), value)]
        for key in wrong[:1]:
            self.disagreements += 1
            used = {name: value for name, value in self.rows[key].items() if re.search(rf"\b{name}\b", expression.ours)}
            results = f"{ours.get(key, FAILED)!r}, and {theirs[key]!r} in DuckDB"
            print(f"seed {self.seed}: {expression.ours} is {results}, on {used}")

    def check_scalars(self) -> None:
        """Compares every call in each expression. Engines may differ on whether a failed operand is needed, and a
        call may magnify the last bit of a float. So a call is compared on the rows where its operands are the same."""
        wholes = grammar.each_template(self.random, depth=3)
        calls = list(dict.fromkeys(call for whole in wholes for call in whole.with_parts()))
        settings = [{"add": {"x": comparable(call, call.ours)}, "columns": ["id", "x"]} for call in calls]
        steps: list[dict[str, object]] = [{"transform": {"plugin": "select", "settings": each}} for each in settings]
        unsure_rows: dict[Expression, set[int]] = {}
        for call, ours in zip(calls, self.streamhost.run(steps, "id"), strict=True):
            skipped = set().union(*(unsure_rows.get(operand, set()) for operand in call.operands))
            query = f"select id, try([{comparable(call, call.duckdb)}]) from rows"
            theirs = {
                key: FAILED if boxed is None else boxed[0] for key, boxed in self.duckdb.execute(query).fetchall()
            }
            unsure_rows[call] = skipped | {key for key, value in theirs.items() if is_unsure(ours.get(key), value)}
            self.compare(call, ours, {key: value for key, value in theirs.items() if key not in skipped})

    def check_aggregates(self) -> None:
        calls = list(grammar.each_aggregate(self.random))
        window = {"size": "all", "key": ["team"], "plugin": "aggregate"}
        settings = [{"columns": {"x": comparable(call, call.ours)}} for call in calls]
        steps: list[dict[str, object]] = [{"window": {**window, "settings": each}} for each in settings]
        for call, ours in zip(calls, self.streamhost.run(steps, "team"), strict=True):
            query = f"select team, {comparable(call, call.duckdb)} from rows group by team"
            self.compare(call, ours, dict(self.duckdb.execute(query).fetchall()))


def main() -> None:
    binary, first_seed, end_seed = sys.argv[1:]
    comparisons = [Comparison(binary, seed) for seed in range(int(first_seed), int(end_seed))]
    for comparison in comparisons:
        comparison.check_scalars()
        comparison.check_aggregates()
    counts = ["expressions", "values", "failures", "disagreements"]
    totals = {name: sum(getattr(comparison, name) for comparison in comparisons) for name in counts}
    print(json.dumps(totals))
    sys.exit(totals["disagreements"] > 0)


if __name__ == "__main__":
    main()
