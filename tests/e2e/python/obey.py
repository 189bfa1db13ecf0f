"""A transform that passes on a column of each type, and does what each row's `act` says."""

import logging
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from streamhost import Column, Reject, transform

__version__ = "1.2.3"


@dataclass
class Order:
    line: Annotated[int, Column("@offset")]
    act: str
    text: str | None
    n: int | None
    x: float | None
    flag: bool | None
    at: datetime | None


@dataclass
class Done:
    line: int
    text: str | None
    n: int | None
    x: float | None
    flag: bool | None
    at: datetime | None
    raw: bytes


@dataclass
class Settings:
    greeting: str = "hello"


@transform
def obey(order: Order, settings: Settings) -> list[Done]:
    done = Done(order.line, order.text, order.n, order.x, order.flag, order.at, b"raw")
    match order.act:
        case "drop":
            return []
        case "twice":
            return [done, done]
        case "reject":
            raise Reject(f"told to reject {order.line}")
        case "raise":
            raise KeyError("told to raise")
        case "mistype":
            done.n = "seven"  # type: ignore[assignment]
        case "recurse":
            return obey(order, settings)
        case "parse":
            done.at = datetime.strptime("31/01/2024 +0100", "%d/%m/%Y %z")
        case "talk":
            print(settings.greeting, "by print")
            logging.warning("%s by logging", settings.greeting)
    return [done]
