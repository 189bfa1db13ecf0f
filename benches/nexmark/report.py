"""Prints the table that compares the engines."""

from statistics import geometric_mean

import harness
from nexmark.engines import FLINK
from peers.engines import STREAMHOST
from peers.results import Results

PART = "nexmark"
SPEED = "events_per_cpu_s"


def speed_cell(results: Results, query: str, engine: str) -> str:
    if speeds := results.values(PART, query, engine, SPEED):
        return harness.spread([speed / 1000 for speed in speeds], 0)
    return "failed" if results.failed(PART, query, engine) else "-"


def speed_ratios(results: Results) -> dict[str, float]:
    """How many times as fast streamhost is, for each query that both engines got right."""
    ratios = {}
    for query in results.cases(PART):
        ours = results.median(PART, query, STREAMHOST, SPEED)
        theirs = results.median(PART, query, FLINK, SPEED)
        if ours and theirs:
            ratios[query] = ours / theirs
    return ratios


def print_speeds(results: Results) -> None:
    ratios = speed_ratios(results)
    table = [["query", STREAMHOST, FLINK, "ratio"]]
    for query in results.cases(PART):
        ratio = f"{ratios[query]:.2f}" if query in ratios else "-"
        table.append([query, speed_cell(results, query, STREAMHOST), speed_cell(results, query, FLINK), ratio])
    print(f"Thousand events a CPU-second: median (least to most). {results.machine}")
    harness.print_table(table)
    if ratios:
        least = min(ratios, key=ratios.__getitem__)
        print(f"\nGeometric mean of {len(ratios)} ratios: {geometric_mean(ratios.values()):.2f}")
        print(f"Least ratio: {ratios[least]:.2f} ({least})")
