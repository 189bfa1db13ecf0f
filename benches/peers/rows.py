"""Generates inputs, computes their expected rows, and verifies outputs, all in DuckDB and with no streaming engine."""

from dataclasses import dataclass
from pathlib import Path
from zlib import crc32

import duckdb

from peers.jobs import HERE, EngineFailure, Job

# Leaves out the windows of the closing records, which end each input only to advance the watermark. An output's first
# column is its window's start.
BEFORE_CLOSING = "(#1::VARCHAR >= '2025') IS NOT TRUE"


@dataclass(frozen=True)
class Expected:
    file: Path
    count: int


def sql(name: str) -> str:
    return (HERE / f"sql/{name}.sql").read_text()


def connect(**variables: Path | float | None) -> duckdb.DuckDBPyConnection:
    database = duckdb.connect()
    database.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false; SET temp_directory = ''")
    for name, value in variables.items():
        database.execute(f'SET VARIABLE "{name}" = ?', [str(value) if isinstance(value, Path) else value])
    return database.execute(sql("common"))


def copy(database: duckdb.DuckDBPyConnection, query: str, file: Path, options: str) -> None:
    """Writes a query's result under a temporary name and then renames it, so that no partial file looks complete."""
    partial = file.with_name(f"{file.name}.partial")
    database.execute(f"COPY ({query}) TO ? ({options})", [str(partial)])
    partial.replace(file)


def copy_lines(database: duckdb.DuckDBPyConnection, query: str, file: Path) -> None:
    """Writes the one column of a query. In a CSV file, that column's name is the header."""
    copy(database, query, file, f"FORMAT csv, QUOTE '', ESCAPE '', DELIMITER '\t', HEADER {file.suffix == '.csv'}")


def write_lines(name: str, file: Path, **variables: Path | int) -> None:
    with connect(**variables) as database:
        copy_lines(database, sql(name), file)


def expected(job: Job, output: str, records: Path, table: Path | None) -> Expected:
    query = f"FROM ({sql(f'{job.name}.{output}')}) WHERE {BEFORE_CLOSING}"
    return cached_rows(output, query, records, table)


def cached_rows(name: str, query: str, records: Path, table: Path | None, views: str = "") -> Expected:
    """Computes the rows of a query over `views`. They are cached beside the records, under a hash of their sources."""
    sources = [views + query, sql("common"), records.stat().st_mtime_ns, table and table.read_bytes()]
    file = records.with_suffix(f".{name}-{crc32(repr(sources).encode()):08x}.parquet")
    with connect(input=records, table=table) as database:
        if not file.exists():
            database.execute(views)
            copy(database, query, file, "FORMAT parquet")
        [(count,)] = database.execute("SELECT count(*) FROM read_parquet(?)", [str(file)]).fetchall()
    return Expected(file, count)


def digest(database: duckdb.DuckDBPyConnection, view: str) -> object:
    """A checksum of a view's rows that does not depend on their order."""
    return database.execute(f"SELECT count(*), sum(hash(hash(each))) FROM {view} each").fetchall()


def verify(wanted: Expected, actual: Path, compared: str = f"FROM written WHERE {BEFORE_CLOSING}") -> None:
    """Fails on a missing, extra or repeated row of JSON Lines. Times are compared as instants, floats to 6 places.

    `compared` is the query that must give the expected rows. It reads the lines as the view `written`.
    """
    with connect(expected=wanted.file, actual=actual) as database:
        source = "read_parquet(getvariable('expected'))"
        types = {name: kind for name, kind, *_ in database.execute(f"DESCRIBE FROM {source}").fetchall()}
        columns = ", ".join(f'round("{name}", 6)' if kind == "DOUBLE" else f'"{name}"' for name, kind in types.items())
        database.execute(f"CREATE VIEW expected AS SELECT {columns} FROM {source}")
        read = f"read_json(getvariable('actual'), format = 'newline_delimited', columns = {types})"
        try:
            database.execute(f"CREATE VIEW written AS FROM {read}")
            database.execute(f"CREATE VIEW actual AS SELECT {columns} FROM ({compared})")
            # Comparing millions of rows one by one takes longer than a run, so that is only to describe a difference.
            if digest(database, "actual") == digest(database, "expected"):
                return
        except duckdb.Error as error:
            raise EngineFailure(f"{actual.name} cannot be read: {error}") from error
        differences = []
        for label, left, right in ("missing", "expected", "actual"), ("extra or repeated", "actual", "expected"):
            difference = f"SELECT count(*), first(d)::VARCHAR FROM (FROM {left} EXCEPT ALL FROM {right}) d"
            [(count, example)] = database.execute(difference).fetchall()
            if count:
                differences.append(f"{count:,} {label}, such as {example}")
    summary = "; ".join(differences)
    raise EngineFailure(f"wrong rows in {actual.name}, where {wanted.count:,} were expected: {summary}")
