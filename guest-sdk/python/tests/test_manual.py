"""Runs the examples of the SDK's page in the manual."""

import re
import unittest
from pathlib import Path

PAGE = Path(__file__).parents[3] / "docs" / "python-sdk.md"


class Manual(unittest.TestCase):
    def test_each_example_holds(self) -> None:
        examples = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE)
        self.assertTrue(examples)
        for example in examples:
            with self.subTest(example):
                exec(example, {"__name__": __name__})
