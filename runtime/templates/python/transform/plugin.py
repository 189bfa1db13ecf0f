"""A transform turns each row into one row, several or none. As a step of a manifest:

```yaml
cleaned:
  from: readings
  transform:
    plugin: {{wasm}}
    settings: {highest: 150}
```
"""

from dataclasses import dataclass

from streamhost import Reject, transform

__version__ = "0.1.0"


@dataclass
class Reading:
    """The columns that it reads. `| None` takes null."""

    sensor: str
    celsius: float | None


@dataclass
class Clean:
    """The columns that it writes."""

    sensor: str
    celsius: float


@dataclass
class Settings:
    highest: float


@transform
def clean(reading: Reading, settings: Settings) -> Clean | None:
    """`None` drops the row. `Reject` keeps it with the rejected rows, beside the reason."""
    if reading.celsius is None:
        return None
    if reading.celsius > settings.highest:
        raise Reject(f"{reading.celsius} degrees is more than a sensor can measure")
    return Clean(reading.sensor, reading.celsius)
