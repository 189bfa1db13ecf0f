#!/usr/bin/env python3
"""Compares streamhost with Flink SQL on the NEXMark queries. See --help."""

import runpy

from harness import reexec_in_venv

if __name__ == "__main__":
    reexec_in_venv()
    # `nexmark` resolves to the folder, because Python prefers a package to a module of the same name.
    runpy.run_module("nexmark.main", run_name="__main__")
