"""The figures in Tables 1 and 2 of Gao, Chan, Ng and Lu, and how ours compare."""

import math
from typing import NamedTuple

from jaxalloc.study.engine.tally import Record

REPLICATES = 50
SETTINGS = {"method": "multiplicative", "stop": "step", "tol": 1e-4, "distribution": "uniform"}


class Published(NamedTuple):
    """One cell: the mean and sd of the number of updates, and mean seconds per problem in R."""

    mean: float
    sd: float
    seconds: float


TABLES = {
    ("D", 10, 4): Published(56.8, 27.9, 0.192),
    ("D", 10, 5): Published(41.9, 16.4, 0.143),
    ("D", 10, 8): Published(19.5, 10.6, 0.067),
    ("D", 20, 4): Published(96.1, 69.0, 0.648),
    ("D", 20, 5): Published(77.9, 29.6, 0.534),
    ("D", 20, 8): Published(51.3, 11.5, 0.37),
    ("D", 20, 10): Published(36.0, 9.5, 0.267),
    ("D", 20, 15): Published(15.8, 4.7, 0.129),
    ("D", 30, 4): Published(115.1, 94.8, 1.181),
    ("D", 30, 5): Published(99.3, 35.9, 1.092),
    ("D", 30, 8): Published(60.1, 16.7, 0.649),
    ("D", 30, 10): Published(50.2, 14.7, 0.565),
    ("D", 30, 15): Published(29.0, 4.5, 0.354),
    ("D", 30, 20): Published(17.9, 3.9, 0.255),
    ("D", 30, 25): Published(9.7, 2.8, 0.155),
    ("D", 40, 4): Published(124.4, 63.9, 1.673),
    ("D", 40, 5): Published(104.7, 38.6, 1.431),
    ("D", 40, 8): Published(72.8, 28.5, 1.053),
    ("D", 40, 10): Published(52.2, 10.2, 0.791),
    ("D", 40, 15): Published(36.7, 6.2, 0.608),
    ("D", 40, 20): Published(26.0, 6.0, 0.497),
    ("D", 40, 25): Published(16.7, 3.5, 0.362),
    ("D", 40, 30): Published(10.7, 2.1, 0.273),
    ("A", 10, 4): Published(126.2, 77.0, 1.017),
    ("A", 10, 5): Published(121.5, 67.3, 0.994),
    ("A", 10, 8): Published(67.6, 20.7, 0.58),
    ("A", 20, 4): Published(188.0, 79.3, 3.033),
    ("A", 20, 5): Published(169.0, 73.9, 2.784),
    ("A", 20, 8): Published(119.5, 30.0, 2.062),
    ("A", 20, 10): Published(97.5, 18.0, 1.739),
    ("A", 20, 15): Published(72.6, 20.2, 1.427),
    ("A", 30, 4): Published(218.3, 84.6, 5.284),
    ("A", 30, 5): Published(200.0, 68.0, 4.933),
    ("A", 30, 8): Published(155.8, 38.6, 4.039),
    ("A", 30, 10): Published(128.7, 30.0, 3.444),
    ("A", 30, 15): Published(92.1, 16.2, 2.715),
    ("A", 30, 20): Published(76.1, 12.7, 2.565),
    ("A", 30, 25): Published(64.5, 12.0, 2.527),
    ("A", 40, 4): Published(237.0, 108.6, 7.635),
    ("A", 40, 5): Published(219.9, 78.0, 7.416),
    ("A", 40, 8): Published(176.2, 45.6, 6.078),
    ("A", 40, 10): Published(142.1, 29.3, 5.072),
    ("A", 40, 15): Published(104.3, 18.8, 4.114),
    ("A", 40, 20): Published(90.8, 18.8, 4.075),
    ("A", 40, 25): Published(77.9, 10.1, 4.055),
    ("A", 40, 30): Published(66.4, 8.3, 4.056),
}


def comparison(record: Record) -> dict[str, float | None]:
    """The published figures for a record's cell, and the z score of their mean against ours."""
    cell = TABLES.get((record["criterion"], record["k"], record["p"]))
    z = None
    if cell and record["iterations_sd"]:
        error = record["iterations_sd"] * math.sqrt(1 / REPLICATES + 1 / record["replicates"])
        z = (cell.mean - record["iterations_mean"]) / error
    mean, sd, seconds = cell or (None, None, None)
    return {"published_mean": mean, "published_sd": sd, "published_seconds": seconds, "z": z}
