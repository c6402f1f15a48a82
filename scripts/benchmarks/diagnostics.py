"""Recovery by rank beside counting boxes in NumPy.

PYTHONPATH=scripts python -m benchmarks.diagnostics
"""

import tracemalloc

import numpy as np

import cubnet_jax as cn
from benchmarks.timing import best_time, header, row

M, P, SAMPLE = 17, 4, 200


def compare(dim: int, order: int) -> None:
    net, rng = cn.sobol(dim, M), np.random.default_rng(0)
    tracemalloc.start()
    report = cn.diagnostics.recovery(net, P, order)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = best_time(lambda: cn.diagnostics.recovery(net, P, order), 5)

    # The peer gets its labels for nothing, as one contiguous row of small integers for each coordinate.
    labels = np.ascontiguousarray((np.asarray(cn.points(net)).T * 2**P).astype(np.uint16))
    sample = [tuple(sorted(rng.choice(dim, order, replace=False).tolist())) for _ in range(SAMPLE)]

    def full_grid(coords: tuple[int, ...]) -> bool:
        boxes = sum(labels[j] << (P * k) for k, j in enumerate(coords))
        return bool(np.bincount(boxes, minlength=2 ** (P * order)).all())

    failing = set(report.failing)
    np.testing.assert_equal(list(map(full_grid, sample)), [coords not in failing for coords in sample])
    counting = best_time(lambda: list(map(full_grid, sample)), 5) * report.total / SAMPLE
    row(dim, order, f"{report.total:,}", seconds, round(counting / seconds), peak / 1e6)


if __name__ == "__main__":
    header("dim", "order", "projections", "seconds", "vs counting boxes", "peak MB")
    compare(50, 3)
    compare(1000, 2)
