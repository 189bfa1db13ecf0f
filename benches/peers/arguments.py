"""The command line that the comparisons with other engines have in common."""

import argparse
from collections.abc import Callable, Collection
from pathlib import Path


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


class BenchmarkParser(argparse.ArgumentParser):
    def __init__(self, program: str, description: str | None) -> None:
        super().__init__(program, description=description, formatter_class=argparse.RawTextHelpFormatter)

    def add_subset(self, flag: str, choices: Collection[str]) -> None:
        self.add_argument(flag, type=subset_of(choices), default=",".join(choices), help="default: %(default)s")

    def add_number(self, flag: str, meaning: str, *, minimum: int, default: int) -> None:
        described = f"{meaning} (default: %(default)s)"
        self.add_argument(flag, type=at_least(minimum), default=default, metavar="N", help=described)

    def require_folder_of(self, file: Path | None) -> None:
        """Exits if a file that is to be written has no folder, before any time is spent on measuring."""
        if file and not file.parent.is_dir():
            self.error(f"cannot write {file}, since {file.parent} is not a folder")
