"""What `quad` and `tune` exchange with an accelerator.

    PYTHONPATH=scripts python -m tools.count_transfers [--check] [--where]

The accelerator's code paths run on the CPU here. A *transfer* is one array sent to the device, as JAX's transfer guard
logs it. A *wait* is one call that fetches arrays from the device, however many.
"""

import argparse
import os
import sys
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from benchmarks.timing import header, row

import cubnet_jax as cn
from cubnet_jax._base.checks import is_traced
from cubnet_jax._engine.sums import blocks

DIM, FEW = 50, 6
WEIGHTS = np.arange(1, DIM + 1) ** -2.0


def exponential(x: jax.Array, a: jax.Array) -> jax.Array:
    return jnp.exp(x @ a)


def kink(z: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.exp(z @ WEIGHTS[:FEW]) - 1.5, 0)


def peak(x: jax.Array) -> jax.Array:
    return jnp.exp(-jnp.sum((x - 0.3) ** 2) / (2 * 0.02**2))


def rare_event(z: jax.Array) -> jax.Array:
    return z @ WEIGHTS[:FEW] + 0.1 * z[1] ** 2 > 6


def exchanges(call: Callable[[], object]) -> tuple[int, Counter[str]]:
    """The transfers, and the waits by the function that makes them."""
    waits, fetching = Counter[str](), list[bool]()

    def counted(fetch: Callable[..., Any]) -> Callable[..., Any]:
        def call(tree: Any, *args: Any, **options: Any) -> Any:
            leaves = [leaf for leaf in jax.tree.leaves(tree) if not is_traced(leaf)]
            if not fetching and any(isinstance(leaf, jax.Array) for leaf in leaves):
                waits[" < ".join(frame.name for frame in traceback.extract_stack(limit=4)[-2::-1])] += 1
            fetching.append(True)
            try:
                return fetch(tree, *args, **options)
            finally:
                fetching.pop()

        return call

    with (
        tempfile.TemporaryFile() as log,
        mock.patch.object(blocks, "platform", lambda _: "gpu"),
        mock.patch.object(jax, "device_get", counted(jax.device_get)),
        mock.patch.object(np, "asarray", counted(np.asarray)),
        jax.transfer_guard_host_to_device("log_explicit"),
    ):
        stderr = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            call()
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
        log.seek(0)
        return log.read().count(b"host-to-device transfer"), waits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if a budget is broken")
    parser.add_argument("--where", action="store_true", help="list the functions that wait")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    given: dict[str, Any] = {"key": jax.random.key(0), "args": (WEIGHTS,)}
    key, normal = given["key"], cn.Normal()
    calls = {  # each with a budget for both together, on this key
        "`quad`, rtol=1e-9": (lambda: cn.quad(exponential, DIM, rtol=1e-9, **given), 80),
        "`tune`, m=14": (lambda: cn.tune(exponential, DIM, 14, **given), 200),
        "`quad`, a kink": (lambda: cn.quad(kink, FEW, key=key, measure=normal, rtol=1e-6), 220),
        "`quad`, a peak": (lambda: cn.quad(peak, FEW, key=key, rtol=1e-4), 220),
        "`quad`, a rare event": (lambda: cn.quad(rare_event, FEW, key=key, measure=normal, rtol=1e-3), 200),
    }
    header("call", "transfers", "waits", "budget")
    broken = False
    for name, (call, budget) in calls.items():
        transfers, waits = exchanges(call)
        row(name, transfers, waits.total(), budget)
        if options.where:
            print(*waits.most_common(), sep="\n")
        broken |= not (transfers and waits and transfers + waits.total() <= budget)
    sys.exit(bool(options.check and broken))


if __name__ == "__main__":
    main()
