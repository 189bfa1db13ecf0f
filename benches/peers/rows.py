"""Makes inputs, works out the rows that they must give, and judges outputs. DuckDB does it all, and no engine helps."""

from dataclasses import dataclass
from pathlib import Path
from zlib import crc32

import duckdb

from peers.jobs import HERE, Failure, Job

# An output's first column is its window's start. The closing records' windows are no part of the job.
BEFORE_CLOSING = "(#1::VARCHAR >= '2025') IS NOT TRUE"


@dataclass(frozen=True)
class Expected:
    file: Path
    count: int


def sql(name: str) -> str:
    return (HERE / f"sql/{name}.sql").read_text()


def connect(**variables: Path | int | None) -> duckdb.DuckDBPyConnection:
    database = duckdb.connect()
    database.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false; SET temp_directory = ''")
    for name, value in variables.items():
        database.execute(f'SET VARIABLE "{name}" = ?', [str(value) if isinstance(value, Path) else value])
    return database.execute(sql("common"))


def copy(database: duckdb.DuckDBPyConnection, query: str, file: Path, options: str) -> None:
    """By way of another name, so that an interrupted file is never taken for a whole one."""
    partial = file.with_name(f"{file.name}.partial")
    database.execute(f"COPY ({query}) TO ? ({options})", [str(partial)])
    partial.replace(file)


def write_lines(name: str, file: Path, **variables: Path | int) -> None:
    """Writes the one column of a query. In a CSV file, that column's name is the header."""
    with connect(**variables) as database:
        options = f"FORMAT csv, QUOTE '', ESCAPE '', DELIMITER '\t', HEADER {file.suffix == '.csv'}"
        copy(database, sql(name), file, options)


def expected(job: Job, output: str, records: Path, table: Path | None) -> Expected:
    """It is kept beside the records, under a name that changes with all that it depends on."""
    query = f"FROM ({sql(f'{job.name}.{output}')}) WHERE {BEFORE_CLOSING}"
    sources = [query, sql("common"), records.stat().st_mtime_ns, table and table.read_bytes()]
    file = records.with_suffix(f".{output}-{crc32(repr(sources).encode()):08x}.parquet")
    with connect(input=records, table=table) as database:
        if not file.exists():
            copy(database, query, file, "FORMAT parquet")
        [(count,)] = database.execute("SELECT count(*) FROM read_parquet(?)", [str(file)]).fetchall()
    return Expected(file, count)


def digest(database: duckdb.DuckDBPyConnection, view: str) -> object:
    """The same for the same rows in any order."""
    return database.execute(f"SELECT count(*), sum(hash(hash(each))) FROM {view} each").fetchall()


def verify(wanted: Expected, actual: Path) -> None:
    """Fails on a missing, extra or repeated row of JSON Lines. Times are compared as instants, floats to 6 places."""
    with connect(expected=wanted.file, actual=actual) as database:
        source = "read_parquet(getvariable('expected'))"
        types = {name: kind for name, kind, *_ in database.execute(f"DESCRIBE FROM {source}").fetchall()}
        columns = ", ".join(f'round("{name}", 6)' if kind == "DOUBLE" else f'"{name}"' for name, kind in types.items())
        database.execute(f"CREATE VIEW expected AS SELECT {columns} FROM {source}")
        read = f"read_json(getvariable('actual'), format = 'newline_delimited', columns = {types})"
        try:
            database.execute(f"CREATE VIEW actual AS SELECT {columns} FROM {read} WHERE {BEFORE_CLOSING}")
            # Comparing millions of rows one by one takes longer than a run, so that is only to describe a difference.
            if digest(database, "actual") == digest(database, "expected"):
                return
        except duckdb.Error as error:
            raise Failure(f"{actual.name} cannot be read: {error}") from error
        faults = []
        for fault, these, those in ("missing", "expected", "actual"), ("extra or repeated", "actual", "expected"):
            difference = f"SELECT count(*), first(d)::VARCHAR FROM (FROM {these} EXCEPT ALL FROM {those}) d"
            [(count, example)] = database.execute(difference).fetchall()
            if count:
                faults.append(f"{count:,} {fault}, such as {example}")
    raise Failure(f"wrong rows in {actual.name}, where {wanted.count:,} were expected: {'; '.join(faults)}")
