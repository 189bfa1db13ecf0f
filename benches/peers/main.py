"""Compares streamhost with Flink, Kafka Streams, Spark and DuckDB on the same work, on Linux.

Every run's rows are verified before its figures count. Progress goes to standard error, and the tables to standard
output. The exit status is 1 if an engine failed or gave wrong rows; a missed target does not change it.

  STREAMHOST            the binary; by default a fresh release build
  STREAMHOST_BENCH      the binary of `native` and `read-loop`; by default a fresh build of the example `bench`
  STREAMHOST_REAL_DATA  the folder that holds data/sf and data/chicago
  KAFKA_BROKERS         by default scripts/services starts a broker, and it is left running

Generated inputs stay in the cache and in Kafka for the next time: 15 GB at the default size.
"""

import argparse
import os
import secrets
import signal
import sys
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path

import harness
from peers import chart, files, kafka, latency, report, start, targets, throughput
from peers.bench import Bench
from peers.engines import AT_LEAST_ONCE, JVM_PEERS, NATIVE, READ_LOOP, STREAMHOST
from peers.inputs import Inputs
from peers.jobs import BACKLOGS
from peers.load import TICKS_A_SECOND
from peers.results import Results

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "streamhost/bench"
PARTS = "throughput", "start", "latency", "files", "real"
ENGINES = {
    "streamhost": [STREAMHOST, AT_LEAST_ONCE],
    **{folder: [name] for name, folder in JVM_PEERS.items()},
    "duckdb": [files.DUCKDB],
    "native": [NATIVE],
    "read-loop": [READ_LOOP],
}
SMOKE = {"parts": PARTS[:3], "engines": ["streamhost"], "records": 5000, "runs": 1, "rate": 1000, "seconds": 1}


def some_of(choices: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if unknown := [word for word in text.split(",") if word not in choices]:
            raise argparse.ArgumentTypeError(f"expected some of {','.join(choices)}, found {unknown[0]!r}")
        return list(dict.fromkeys(text.split(",")))

    return parse


def at_least(least: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"expected at least {least}, found {text}")
        return int(text)

    return number


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("peers.py", description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, choices in ("parts", PARTS), ("jobs", BACKLOGS), ("engines", ENGINES):
        parser.add_argument(f"--{name}", type=some_of(choices), default=",".join(choices), help="default: %(default)s")
    for name, least, default, meaning in (
        ("records", 1000, 10_000_000, "generated records of each job"),
        ("runs", 1, 3, "timed runs of each engine"),
        ("parallelism", 1, 1, "workers of each engine that reads Kafka"),
        ("rate", TICKS_A_SECOND, 50_000, "records a second for latency, in whole thousands"),
        ("seconds", 1, 15, "for how long each run measures latency"),
    ):
        described = f"{meaning} (default: %(default)s)"
        parser.add_argument(f"--{name}", type=at_least(least), default=default, metavar="N", help=described)
    parser.add_argument("--save", type=Path, metavar="FILE", help="write every figure as JSON, after each run")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw records a CPU-second as SVG")
    parser.add_argument("--clean", action="store_true", help="only remove the kept inputs, both files and topics")
    parser.add_argument("--smoke", action="store_true", help="a tiny run of streamhost alone, which keeps nothing")
    if parser.parse_args().smoke:
        parser.set_defaults(**SMOKE)
    args = parser.parse_args()
    for file in args.save, args.chart:
        if file and not file.parent.is_dir():
            parser.error(f"cannot write {file}, since {file.parent} is not a folder")
    return args


def measure(bench: Bench, args: argparse.Namespace) -> None:
    jobs = [BACKLOGS[name] for name in args.jobs]
    parts = {
        "throughput": lambda: throughput.generated(bench, jobs, args.records),
        "start": lambda: start.measure(bench, args.records),
        "latency": lambda: latency.measure(bench, args.records, args.rate, args.seconds),
        "files": lambda: files.measure(bench),
        "real": lambda: throughput.real(bench, jobs, args.records),
    }
    for part in args.parts:
        parts[part]()


def main() -> int:
    args = options()
    # A frozen JVM would outlive a benchmark that ended without unwinding.
    for ending in signal.SIGTERM, signal.SIGHUP:
        signal.signal(ending, signal.default_int_handler)
    CACHE.mkdir(parents=True, exist_ok=True)
    broker = kafka.Kafka(kafka.brokers())
    if args.clean:
        Inputs(broker, "", CACHE, "bench").clean()
        return 0
    binary = harness.streamhost_binary()
    settings = {name: getattr(args, name) for name in ("records", "parallelism", "rate", "seconds")}
    results = Results(args.runs, settings, args.save, warm=not args.smoke)
    chosen = [name for engine in args.engines for name in ENGINES[engine]]
    with tempfile.TemporaryDirectory(prefix="run-", dir=CACHE) as temporary:
        work = Path(temporary)
        folder, prefix = (work, f"bench-smoke-{secrets.token_hex(4)}") if args.smoke else (CACHE, "bench")
        inputs = Inputs(broker, binary, folder, prefix)
        try:
            measure(Bench(broker, inputs, results, binary, chosen, args.parallelism, CACHE / "peers", work), args)
        finally:
            if args.smoke:
                inputs.clean()
            report.print_figures(results)
            targets.print_targets(results)
            report.print_failures(results)
            if args.chart:
                args.chart.write_text(chart.draw(results))
    return int(any(run.failure for run in results.runs))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
