"""Types for the arguments of a benchmark's command line."""

import argparse
from collections.abc import Callable, Collection


def subset_of(choices: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if unknown := [word for word in text.split(",") if word not in choices]:
            raise argparse.ArgumentTypeError(f"expected some of {','.join(choices)}, found {unknown[0]!r}")
        return list(dict.fromkeys(text.split(",")))

    return parse


def at_least(minimum: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if int(text) < minimum:
            raise argparse.ArgumentTypeError(f"expected at least {minimum}, found {text}")
        return int(text)

    return number
