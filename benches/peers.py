#!/usr/bin/env python3
"""Compares streamhost with Flink, Kafka Streams, Spark and DuckDB on the same work. See --help."""

import os
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

if __name__ == "__main__":
    if not all(map(find_spec, ["duckdb", "confluent_kafka"])):
        venv = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamhost/venv"
        python = venv / "bin/python"
        if not python.exists() or Path(sys.prefix) == venv:
            sys.exit("this Python lacks the packages of benches/requirements.txt; run scripts/setup")
        os.execv(python, [str(python), *sys.argv])
    # The folder of the same name comes before this file in Python's search.
    runpy.run_module("peers.main", run_name="__main__")
