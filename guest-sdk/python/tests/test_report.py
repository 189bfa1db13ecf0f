"""Exceptions and printing, as the host is told of them."""

import json
import unittest

from streamhost._report import Lines, explain


class Reports(unittest.TestCase):
    def test_an_exception_is_placed_at_the_authors_last_line(self) -> None:
        code = compile("def parse():\n    json.loads('')\nparse()", "/1/plugin.py", "exec")
        try:
            exec(code, {"json": json})
        except ValueError as error:
            self.assertRegex(explain(error), "^JSONDecodeError: Expecting value.*, at plugin.py:2$")
        else:
            self.fail("nothing was raised")

    def test_printing_is_logged_by_the_line(self) -> None:
        logged: list[str] = []
        lines = Lines(lambda _, line: logged.append(line), 0)
        print("one", 1, file=lines)
        print("two\nthree", end="", file=lines)
        self.assertEqual(logged, ["one 1", "two"])
        lines.flush()
        self.assertEqual(logged, ["one 1", "two", "three"])
