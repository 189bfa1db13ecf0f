#!/usr/bin/env python3
"""Compares streamhost with Flink, Kafka Streams, Spark and DuckDB on the same work. See --help."""

import runpy

from harness import use_own_python

if __name__ == "__main__":
    use_own_python()
    # The folder of the same name comes before this file in Python's search.
    runpy.run_module("peers.main", run_name="__main__")
