"""What the benchmarks share: a stopwatch, and Markdown tables."""

import sys
import time
from collections.abc import Callable

import jax


def best_time(call: Callable[[], object], repeats: int = 1) -> float:
    """The least wall time, since noise only ever adds to it."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def chosen_parts(parts: dict[str, Callable[[], None]], usage: str) -> list[Callable[[], None]]:
    """Those that the command line names, or all."""
    if set(sys.argv[1:]) - set(parts):
        sys.exit(usage)
    return [parts[name] for name in sys.argv[1:] or parts]
