#!/usr/bin/env python3
"""Measures what a cluster costs against one process. See --help."""

import runpy

from harness import use_own_python

if __name__ == "__main__":
    use_own_python()
    runpy.run_module("peers.cluster", run_name="__main__")
