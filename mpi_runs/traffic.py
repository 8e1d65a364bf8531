"""What one Poisson solve sends, counted on two processes, and a model of scaling made from that."""

import json
import math
import sys
from collections import Counter

import measure

DEGREE = 256
# The network that the model assumes. Neither figure is measured.
LATENCY = 2e-6  # seconds for each message
BANDWIDTH = 1e9  # bytes each second for each process, which shares its node's link


def count():
    """Watch the functions through which kronspec communicates."""
    from mpi4py import MPI
    from problems import PROBLEMS

    import kronspec as ks

    counts, process = Counter(), MPI.COMM_WORLD.rank

    def watch(frame, event, _):
        name = frame.f_code.co_name
        if event != "call" or not frame.f_globals["__name__"].startswith("kronspec"):
            return
        if name == "redistribute":
            mine, wanted = frame.f_locals["held"][process], frame.f_locals["wanted"][1 - process]
            shared = [
                len(range(max(a.start, b.start), min(a.stop, b.stop))) for a, b in zip(mine, wanted)
            ]
            kind = "transposes" if math.prod(shared) > DEGREE**3 / 8 else "halos"
            counts.update({kind: 1, f"bytes in {kind}": 8 * math.prod(shared)})
        elif name in ("global_sum", "broadcast", "unchecked_allgather", "meet"):
            counts["small collectives"] += 1

    solve = ks.solve
    sys.setprofile(watch)
    solve(*PROBLEMS["poisson"][:2], degree=DEGREE)
    sys.setprofile(None)
    if process == 0:
        print(json.dumps(counts))


def timings():
    from problems import PROBLEMS

    import kronspec as ks

    operator, source, _ = PROBLEMS["poisson"]
    whole = measure.best_time(lambda: ks.solve(operator, source, degree=DEGREE), 3)[0]
    set_up = measure.best_time(lambda: ks.Solver(operator, degree=DEGREE).destroy(), 3)[0]
    print(json.dumps({"whole": whole, "set-up": set_up}))


def modelled_seconds(n, processes, counts, times):
    """The set-up is not shared out, and the rest is as slow as the thickest slab."""
    share, growth = math.ceil((n + 1) / processes) / (n + 1), (n + 1) / (DEGREE + 1)
    seconds = times["set-up"] * growth**3 + (times["whole"] - times["set-up"]) * growth**4 * share
    if processes > 1:
        sent = 8 * (n + 1) ** 3 * share * (1 - 1 / processes)
        transpose = (processes - 1) * LATENCY + sent / BANDWIDTH
        seconds += counts["transposes"] * transpose
        seconds += counts["halos"] * LATENCY + 2 * counts["bytes in halos"] * growth**2 / BANDWIDTH
        seconds += counts["small collectives"] * LATENCY * math.log2(processes)
    return seconds


if __name__ == "__main__":
    if sys.argv[1:]:
        {"count": count, "timings": timings}[sys.argv[1]]()
    else:
        counts = measure.in_new_process(__file__, "count", processes=2)
        times = measure.in_new_process(__file__, "timings")
        measure.publish("traffic", [{"n": DEGREE, **counts}])
        rows = []
        for n in (256, 512, 1024):
            gain = lambda p, n=n: (
                modelled_seconds(n, 1, counts, times) / modelled_seconds(n, p, counts, times)
            )
            row = {"n": n, **{f"{p} processes": gain(p) for p in (2, 16, 64, 256, 1024)}}
            rows.append(
                row
                | {"below 50% efficiency from": next(p for p in range(2, 4096) if gain(p) < p / 2)}
            )
        measure.publish("modelled_speed_up", rows)
