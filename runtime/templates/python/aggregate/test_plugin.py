import unittest

from plugin import Mean, Reading, Summary


def mean_of(*values: float | None) -> Mean:
    mean = Mean()
    for celsius in values:
        mean.add(Reading(celsius))
    return mean


class MeanTest(unittest.TestCase):
    def test_merging_weighs_each_reading_alike(self) -> None:
        mean = mean_of(30, None)
        mean.merge(mean_of(60, 60))
        self.assertEqual(mean.finish(), Summary(readings=3, mean_celsius=50))
