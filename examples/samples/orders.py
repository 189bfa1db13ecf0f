"""Made-up orders of a shop, and their payments. Some orders are paid late, and some never."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random

from samples.files import write_json_lines

OPENING = datetime(2024, 5, 1, 9, tzinfo=UTC)
FIRST_ID = 1001
METHOD_WEIGHTS = {"card": 6, "wallet": 3, "transfer": 1}
CENTS = {"kettle": 1999, "mug": 435, "spoon": 110, "tea": 501}
SHARE_NEVER_PAID = 0.1
MEAN_SECONDS_TO_PAY = 400
SAMPLE_ORDERS = 20
SAMPLE_SECONDS_APART = 300
DENSE_SECONDS_APART = 2


def rfc3339(time: datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ")


def write_shop(random: Random, count: int, most_seconds_apart: int, folder: Path) -> None:
    orders: list[dict[str, object]] = []
    payments: list[dict[str, object]] = []
    placed_at = OPENING
    for order_id in range(FIRST_ID, FIRST_ID + count):
        placed_at += timedelta(seconds=random.randint(0, most_seconds_apart))
        customer = f"c-{random.randint(100, 999)}"
        basket = Random(random.randint(300, 20_000))
        quantities = {product: basket.randint(1, 4) for product in basket.sample(list(CENTS), basket.randint(1, 3))}
        cents = sum(CENTS[product] * quantity for product, quantity in quantities.items())
        items = [{"sku": sku, "qty": quantity, "price": CENTS[sku] / 100} for sku, quantity in quantities.items()]
        order = {"id": order_id, "customer": customer, "cents": cents, "placed_at": rfc3339(placed_at), "items": items}
        orders.append(order)
        if random.random() < SHARE_NEVER_PAID:
            continue
        paid_at = placed_at + timedelta(seconds=round(random.expovariate(1 / MEAN_SECONDS_TO_PAY)))
        [method] = random.choices(list(METHOD_WEIGHTS), list(METHOD_WEIGHTS.values()))
        payments.append({"order_id": order_id, "method": method, "paid_at": rfc3339(paid_at)})
    payments.sort(key=lambda payment: str(payment["paid_at"]))
    write_json_lines(folder / "orders.jsonl", orders)
    write_json_lines(folder / "payments.jsonl", payments)


def write_records(random: Random, count: int, path: Path) -> None:
    """There are two sources, so `path` becomes a folder with a file for each."""
    write_shop(random, count, DENSE_SECONDS_APART, path)


def write_sample(random: Random, folder: Path) -> None:
    write_shop(random, SAMPLE_ORDERS, SAMPLE_SECONDS_APART, folder)
