"""Generates the events, and computes each query's expected rows from them in DuckDB."""

from dataclasses import dataclass
from pathlib import Path
from zlib import crc32

from nexmark.queries import HERE, QUERIES, Query
from peers import rows
from peers.inputs import Inputs
from peers.results import note

# The table of q13.
TABLE = """SELECT n || ',' || left(md5(n::VARCHAR), 8) AS "key,value" FROM range(10000) keys(n)"""


@dataclass(frozen=True)
class Events:
    """The same events as a file and as a topic."""

    count: int
    file: Path
    topic: str
    table: Path

    def expected(self, query: Query) -> rows.Expected:
        tables = (HERE / "sql/tables.sql").read_text()
        select = (HERE / f"duckdb/{query.name}.sql").read_text()
        return rows.cached_rows(query.name, select, self.file, self.table, tables)


def generate(inputs: Inputs, count: int, rate: float) -> Events:
    """Makes `count` events, `rate` of them in each second of event time, unless an earlier run has left them."""
    generator = (HERE / "sql/generate.sql").read_text()
    sources = [generator, rows.sql("common"), rate]
    file = inputs.folder / f"{count}-{crc32(repr(sources).encode()):08x}.jsonl"
    table = inputs.folder / "table.csv"
    with rows.connect(events=count, rate=rate) as database:
        rows.copy_lines(database, TABLE, table)
        if not file.exists():
            note(f"generating {file}")
            rows.copy_lines(database.execute(generator), "FROM lines", file)
    return Events(count, file, inputs.topic(QUERIES["q0"].job, file, count), table)
