"""An aggregate makes one row of all the rows of a window and key. As a step of a manifest:

```yaml
per_minute:
  from: readings
  window:
    size: 1m
    key: [sensor]
    plugin: {{wasm}}
```
"""

from dataclasses import dataclass

from streamhost import aggregate

__version__ = "0.1.0"


@dataclass
class Reading:
    """The columns that it reads. `| None` takes null."""

    celsius: float | None


@dataclass
class Summary:
    """The columns that it writes, after those of the window and key."""

    readings: int
    mean_celsius: float | None


@aggregate(state_version=1)
@dataclass
class Mean:
    """The state of one window and key. If you change its fields, raise `state_version`."""

    count: int = 0
    total: float = 0.0

    def add(self, reading: Reading) -> None:
        if reading.celsius is not None:
            self.count += 1
            self.total += reading.celsius

    def merge(self, other: "Mean") -> None:
        """This must give what adding the rows of both states to one would."""
        self.count += other.count
        self.total += other.total

    def finish(self) -> Summary:
        return Summary(self.count, self.total / self.count if self.count else None)
