"""The clock that every solver of a comparison gets, in whatever environment it runs."""

import json
import time

import numpy as np

MOST_REPEATS, ENOUGH_SECONDS = 20, 2
POINTS = np.random.default_rng(1).uniform(-1, 1, (3, 1000))


def least_time(job):
    """The least time of the runs that fit in two seconds, of at least one, and the last result."""
    times = []
    while sum(times) < ENOUGH_SECONDS and len(times) < MOST_REPEATS:
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def report(seconds, errors, **more):
    print(json.dumps({"seconds": seconds, "error": float(np.abs(errors).max()), **more}))
