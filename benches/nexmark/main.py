"""Compares streamhost with Flink SQL on the NEXMark queries, from Kafka to Kafka and exactly once, on Linux.

Every timed run's rows are verified against DuckDB's before it counts. Each query gets a new JVM, and a warm-up run on
a fifth of the events. Progress goes to standard error, and the table to standard output. The exit status is 1 if an
engine failed or gave wrong rows.

  STREAMHOST     the binary; by default a fresh release build
  KAFKA_BROKERS  by default scripts/services starts a broker, and it is left running

The events and the expected rows stay in the cache and in Kafka for the next time: about 7 GB at the default size.
"""

import argparse
import shutil
import sys
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from pathlib import Path

import harness
from nexmark import report
from nexmark.engines import FLINK, Engine, Flink, Streamhost
from nexmark.events import Events, generate
from nexmark.queries import QUERIES, Query
from nexmark.runs import query_run
from peers import broker
from peers.arguments import BenchmarkParser
from peers.engines import STREAMHOST
from peers.inputs import CACHE, Inputs
from peers.kafka import Kafka
from peers.process import interrupt_on_termination
from peers.report import print_failures
from peers.results import Metrics, Results, Trial

FOLDER = CACHE / "nexmark"
TOPIC_PREFIX = "bench-nexmark"
ENGINES = {"streamhost": STREAMHOST, "flink": FLINK}


def options() -> argparse.Namespace:
    parser = BenchmarkParser("nexmark.py", __doc__)
    parser.add_subset("--queries", QUERIES)
    parser.add_subset("--engines", ENGINES)
    parser.add_number("--events", "generated events", minimum=10_000, default=5_000_000)
    # With fewer, an auction could outlast the `longest_wait` of q6.
    parser.add_number("--event-rate", "events in each second of event time", minimum=100, default=10_000)
    parser.add_number("--runs", "timed runs of each engine", minimum=1, default=3)
    parser.add_argument("--no-warm-up", action="store_true", help="for rough figures: no warm-up runs, and one JVM")
    parser.add_argument("--save", type=Path, metavar="FILE", help="write every figure as JSON, after each run")
    parser.add_argument("--clean", action="store_true", help="only remove the kept inputs, both files and topics")
    args = parser.parse_args()
    parser.require_folder_of(args.save)
    return args


def measure(kafka: Kafka, engine: Engine, query: Query, events: Events, is_timed: bool) -> Metrics:
    with query_run(kafka, query, events) as run:
        harness.warm_free_memory()
        cost = engine.run(run)
        if is_timed:
            run.verify()
    return {report.SPEED: events.count / cost.cpu_s, "cpu_s": cost.cpu_s, "wall_s": cost.wall_s}


def trials(
    kafka: Kafka, engines: Mapping[str, Engine], query: Query, events: Events, is_timed: bool
) -> dict[str, Trial]:
    return {
        name: partial(measure, kafka, engine, query, events, is_timed)
        for name, engine in engines.items()
        if query.runs_on_flink or name != FLINK
    }


def compare(inputs: Inputs, results: Results, args: argparse.Namespace) -> None:
    events = generate(inputs, args.events, args.event_rate)
    warm_up_events = generate(inputs, args.events // 5, args.event_rate) if results.warm else events
    with closing(Flink(CACHE / "peers/flink-sql", FOLDER / "flink.log")) as flink:
        available: dict[str, Engine] = {STREAMHOST: Streamhost(inputs.streamhost), FLINK: flink}
        engines = {ENGINES[name]: available[ENGINES[name]] for name in args.engines}
        for query in (QUERIES[name] for name in args.queries):
            timed = trials(inputs.kafka, engines, query, events, is_timed=True)
            warm_ups = trials(inputs.kafka, engines, query, warm_up_events, is_timed=False)
            results.run_interleaved(report.PART, query.name, timed, warm_ups)
            # The JIT compiler specializes less once it has seen other queries.
            if results.warm:
                flink.close()


def main() -> int:
    args = options()
    interrupt_on_termination()
    kafka = Kafka(broker.on_disk())
    FOLDER.mkdir(parents=True, exist_ok=True)
    if args.clean:
        kafka.delete_all(f"{TOPIC_PREFIX}-")
        shutil.rmtree(FOLDER)
        return 0
    inputs = Inputs(kafka, harness.streamhost_binary(), FOLDER, TOPIC_PREFIX)
    settings = {"events": args.events, "event_rate": args.event_rate, "warm_up": not args.no_warm_up}
    results = Results(args.runs, settings, args.save, warm=not args.no_warm_up)
    try:
        compare(inputs, results, args)
    finally:
        report.print_speeds(results)
        print_failures(results)
    return int(any(run.failure for run in results.runs))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
