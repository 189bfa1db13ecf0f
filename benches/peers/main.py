"""Compares streamhost with Flink, Kafka Streams, Spark and DuckDB on the same work, on Linux.

Every run's rows are verified before its metrics count. Progress goes to standard error, and the tables to standard
output. The exit status is 1 if an engine failed or gave wrong rows; a missed target does not change it.

  STREAMHOST            the binary; by default a fresh release build
  STREAMHOST_BENCH      the binary of `native` and `read-loop`; by default a fresh build of the example `bench`
  STREAMHOST_RELEASED   the binary of the previous release, which the part `workers` then times too
  STREAMHOST_REAL_DATA  the folder that holds data/sf and data/chicago
  KAFKA_BROKERS         by default scripts/services starts a broker, and it is left running. Latency is then measured on
                        a second, temporary broker, whose log is in memory

Generated inputs stay in the cache and in Kafka for the next time: 15 GB at the default size.
"""

import argparse
import secrets
import sys
import tempfile
from pathlib import Path

import harness
from peers import broker, chart, costs, files, formats, kafka, latency, report, start, targets, throughput, workers
from peers.arguments import BenchmarkParser
from peers.bench import Bench
from peers.engines import AT_LEAST_ONCE, JVM_PEERS, NATIVE, READ_LOOP, STREAMHOST
from peers.inputs import CACHE, Inputs
from peers.jobs import BACKLOG_JOBS
from peers.load import TICKS_PER_SECOND
from peers.process import interrupt_on_termination
from peers.results import Results

PARTS = "throughput", "start", "latency", "sources", "formats", "idle", "partitions", "files", "workers", "real"
ENGINES = {
    "streamhost": [STREAMHOST, AT_LEAST_ONCE],
    **{folder: [name] for name, folder in JVM_PEERS.items()},
    "duckdb": [files.DUCKDB],
    "native": [NATIVE],
    "read-loop": [READ_LOOP],
}
SMOKE = {"parts": PARTS[:6], "engines": ["streamhost"], "records": 5000, "runs": 1, "rate": 1000, "seconds": 1}


def options() -> argparse.Namespace:
    parser = BenchmarkParser("peers.py", __doc__)
    parser.add_subset("--parts", PARTS)
    parser.add_subset("--jobs", BACKLOG_JOBS)
    parser.add_subset("--engines", ENGINES)
    parser.add_number("--records", "generated records of each job", minimum=1000, default=10_000_000)
    parser.add_number("--runs", "timed runs of each engine", minimum=1, default=3)
    parser.add_number("--parallelism", "workers of each engine that reads Kafka", minimum=1, default=1)
    parser.add_number(
        "--rate", "records a second for latency, in whole thousands", minimum=TICKS_PER_SECOND, default=50_000
    )
    parser.add_number(
        "--seconds",
        "for how long each run measures latency, or a pipeline that is idle or throttled",
        minimum=1,
        default=15,
    )
    parser.add_argument("--save", type=Path, metavar="FILE", help="write every figure as JSON, after each run")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw records a CPU-second as SVG")
    parser.add_argument("--clean", action="store_true", help="only remove the kept inputs, both files and topics")
    parser.add_argument("--smoke", action="store_true", help="a tiny run of streamhost alone, which keeps nothing")
    if parser.parse_args().smoke:
        parser.set_defaults(**SMOKE)
    args = parser.parse_args()
    parser.require_folder_of(args.save)
    parser.require_folder_of(args.chart)
    return args


def measure(bench: Bench, args: argparse.Namespace) -> None:
    jobs = [BACKLOG_JOBS[name] for name in args.jobs]
    parts = {
        "throughput": lambda: throughput.generated(bench, jobs, args.records),
        "start": lambda: start.measure(bench, args.records),
        "latency": lambda: latency.measure(bench, args.records, args.rate, args.seconds),
        "sources": lambda: costs.sources(bench, jobs, args.records),
        "formats": lambda: formats.measure(bench, jobs, args.records),
        "idle": lambda: costs.idle(bench, args.records, args.seconds),
        "partitions": lambda: costs.partitions(bench, args.records, args.seconds),
        "files": lambda: files.measure(bench),
        "workers": lambda: workers.measure(bench, jobs, args.records),
        "real": lambda: throughput.real(bench, jobs, args.records),
    }
    for part in args.parts:
        parts[part]()


def main() -> int:
    args = options()
    interrupt_on_termination()
    CACHE.mkdir(parents=True, exist_ok=True)
    client = kafka.Kafka(broker.on_disk())
    if args.clean:
        Inputs(client, "", CACHE, "bench").clean()
        return 0
    binary = harness.streamhost_binary()
    settings = {name: getattr(args, name) for name in ("records", "parallelism", "rate", "seconds")}
    results = Results(args.runs, settings, args.save, warm=not args.smoke)
    selected_engines = [name for engine in args.engines for name in ENGINES[engine]]
    with tempfile.TemporaryDirectory(prefix="run-", dir=CACHE) as temporary:
        work = Path(temporary)
        folder = work if args.smoke else CACHE
        prefix = f"bench-smoke-{secrets.token_hex(4)}" if args.smoke else "bench"
        inputs = Inputs(client, binary, folder, prefix)
        try:
            measure(
                Bench(client, inputs, results, binary, selected_engines, args.parallelism, CACHE / "peers", work), args
            )
        finally:
            if args.smoke:
                inputs.clean()
            report.print_metrics(results)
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
