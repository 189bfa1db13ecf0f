#!/usr/bin/env python3
"""Makes up the sample data of the shipped pipelines. The same seed always gives the same files.

    examples/generate.py                                 rewrite every sample under examples/
    examples/generate.py sf --records 200000 --out FILE  write records as dense and varied as the real ones

To add a pipeline, write a module in samples/ with the two functions of `Pipeline`, and list it in PIPELINES.
"""

import argparse
from pathlib import Path
from random import Random
from typing import Protocol

from samples import chicago, machines, orders, passthrough, sf, traffic, web_log


class Pipeline(Protocol):
    def write_sample(self, random: Random, folder: Path) -> None:
        """Writes the small files that are kept in the repository."""

    def write_records(self, random: Random, count: int, path: Path) -> None:
        """Writes `count` records of the real shape and size, which the sample's lookup tables fit."""


PIPELINES: dict[str, Pipeline] = {
    "chicago": chicago,
    "machines": machines,
    "orders": orders,
    "passthrough": passthrough,
    "sf": sf,
    "traffic": traffic,
    "web_log": web_log,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pipeline", nargs="?", choices=PIPELINES, help="by default, all")
    parser.add_argument("--records", type=int, metavar="N", help="write N records to --out, in place of the sample")
    parser.add_argument("--out", type=Path, metavar="FILE")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    if args.records is None and args.out is None:
        for name in [args.pipeline] if args.pipeline else PIPELINES:
            PIPELINES[name].write_sample(Random(args.seed), Path(__file__).parent / name)
    elif args.pipeline is None or args.records is None or args.out is None:
        parser.error("--records and --out need each other, and the name of a pipeline")
    elif args.records < 0:
        parser.error("--records cannot be negative")
    else:
        PIPELINES[args.pipeline].write_records(Random(args.seed), args.records, args.out)


if __name__ == "__main__":
    main()
