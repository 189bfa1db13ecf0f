import unittest

from plugin import Settings, Streak, Window, overheating


class OverheatingTest(unittest.TestCase):
    def test_a_cool_window_ends_the_streak(self) -> None:
        streak, settings = Streak(), Settings(threshold=80)
        alerts = [overheating(Window(mean), streak, settings) for mean in (85, 90, 80, 81)]
        self.assertEqual([alert.streak if alert else None for alert in alerts], [1, 2, None, 1])
