import unittest

from plugin import Clean, Reading, Settings, clean

from streamhost import Reject


class CleanTest(unittest.TestCase):
    def test_passes_on_only_what_was_measured(self) -> None:
        settings = Settings(highest=150)
        self.assertEqual(clean(Reading("pump", 71.5), settings), Clean("pump", 71.5))
        self.assertIsNone(clean(Reading("pump", None), settings))
        with self.assertRaises(Reject):
            clean(Reading("pump", 999), settings)
