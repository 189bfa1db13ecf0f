"""A rule sees each key's rows in order of time, with a state for that key. As a step of a manifest:

```yaml
overheating:
  from: per_minute
  rule:
    key: [sensor]
    keep: [window_start, sensor, mean_celsius]
    plugin: {{wasm}}
    settings: {threshold: 80}
```
"""

from dataclasses import dataclass

from streamhost import rule

__version__ = "0.1.0"


@dataclass
class Window:
    """The columns that it reads. `| None` takes null."""

    mean_celsius: float | None


@dataclass
class Alert:
    """The columns that it writes, after those that the step keeps."""

    threshold: float
    streak: int


@dataclass
class Settings:
    threshold: float


@dataclass
class Streak:
    """The state of one key. It outlives a swap. If you change its fields, raise `state_version`."""

    windows: int = 0


@rule(state_version=1)
def overheating(window: Window, streak: Streak, settings: Settings) -> Alert | None:
    """Reports a window that is over the threshold, and how many in a row have been."""
    if window.mean_celsius is None:
        return None
    too_hot = window.mean_celsius > settings.threshold
    streak.windows = streak.windows + 1 if too_hot else 0
    return Alert(settings.threshold, streak.windows) if too_hot else None
