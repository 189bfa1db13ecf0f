"""Times each engine from the launch of its process to the first visible row of the SF job."""

import time
from functools import partial

from peers.bench import Bench
from peers.engines import AT_LEAST_ONCE, Engine
from peers.inputs import Backlog
from peers.jobs import SF
from peers.output import Output, next_row
from peers.results import Figures

RECORDS = 100_000
PATIENCE_S = 180


def first_result(bench: Bench, engine: Engine, backlog: Backlog) -> Figures:
    with bench.task(engine, backlog.job, backlog.topic, backlog.table) as task:
        with bench.kafka.reader(task.topics, {}) as reader:
            # The news of an empty partition shows that the reader has connected.
            reader.poll(PATIENCE_S)
            process, began = engine.start(task)
            next_row(reader, process, PATIENCE_S)
            seen_s = time.monotonic()
        Output(bench.kafka, task, backlog.expected).finish(engine, process)
        engine.close()
    return {"first_result_s": seen_s - began.at_s}


def measure(bench: Bench, records: int) -> None:
    backlog = bench.inputs.generated(SF, min(records, RECORDS))
    with bench.engines(AT_LEAST_ONCE) as engines:
        trials = {name: partial(first_result, bench, engine, backlog) for name, engine in engines.items()}
        # The warm-up puts the jars in the page cache, and the plugins in the compile cache.
        bench.results.take_turns("start", SF.name, trials, trials)
