"""Run the experiment of T. Yoshiki, Digital Nets on Cubature Nodes, from its seeds, and print its tables.

Or, with --devices, time the library on this machine's accelerator beside its CPU.
"""

import argparse
import csv
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from . import _devices, _paper, diagnostics, plot
from ._base.display import table_text
from ._nets.sobol import sobol
from ._paper import DIM, INTEGRANDS, Errors

# The exponents m in the table of recovered pairs.
_PAIR_BUDGETS = (8, 10, 12, 14, 16)
# An error below this share of the mean size of f is only rounding, and a gain from it would mean nothing.
_ROUNDING = 4 * np.finfo(float).eps
_LEGEND = f"""\
Integrals over the unit cube in d={DIM} dimensions, with g(x) = exp(x) - (e - 1):
  h_2, h_3    the mean over all pairs, or triples, of coordinates of the product of their g(x_j)
  f_1 to f_3  f_a(x) = exp(sum of x_j / j**a)
  m           a replicate has 2**m points
  p           the same scrambled Sobol' net, with each coordinate on 2**p cubature nodes
  best gain   Sobol's median error over the least of the others; "exact" if that is only rounding"""


def main(argv: Sequence[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m cubnet_jax", description=__doc__)
    budgets = parser.add_mutually_exclusive_group()
    budgets.add_argument(
        "-m", "--m", type=int, nargs="+", choices=_paper.BUDGETS, default=[8, 12, 14, 17], metavar="M",
        help="budgets of 2**M points, from 8 to 17 (default: 8 12 14 17)",
    )  # fmt: skip
    budgets.add_argument("--sweep", action="store_true", help="all budgets from 8 to 17")
    parser.add_argument("--tuned", action="store_true", help="add a rule from tune; about 20 s for each budget")
    parser.add_argument("--csv", type=_new_file, metavar="FILE", help="write the medians and quartiles")
    parser.add_argument("--figure", type=_new_file, metavar="FILE", help="draw the five panels; needs matplotlib")
    parser.add_argument(
        "--devices", action="store_true", help="instead, time the default device beside the CPU, at the largest M"
    )
    options = parser.parse_args(argv)
    if options.devices:
        if options.sweep or options.tuned or options.csv or options.figure:
            parser.error("argument --devices: goes only with -m. The other options are for the paper's experiment.")
        _time_devices(max(options.m))
        return
    if options.figure:
        try:
            kinds = plot._pyplot().Figure().canvas.get_supported_filetypes()
        except ImportError as error:
            parser.error(str(error))
        if options.figure.suffix.lower()[1:] not in kinds:
            parser.error(f"argument --figure: {options.figure} has no known image suffix. Use .png, .svg or .pdf.")

    jax.config.update("jax_enable_x64", True)
    chosen = list(_paper.BUDGETS) if options.sweep else sorted(set(options.m))
    errors: dict[int, Errors] = {}
    for step, m in enumerate(chosen, start=1):
        print(f"[{step}/{len(chosen)}] m={m} ...", end="", file=sys.stderr, flush=True)
        start = time.perf_counter()
        errors[m] = _paper.errors_at(m) | (_paper.tuned_errors_at(m) if options.tuned else {})
        print(f" {time.perf_counter() - start:.1f} s", file=sys.stderr, flush=True)

    methods = list(_paper.METHODS)
    if options.tuned:
        methods.append("tuned")
    print(f"\n{_LEGEND}")
    print(f"\nAbsolute error, d={DIM}: median [quartiles] over {_paper.REPLICATES} replicates\n")
    print(_error_table(errors, methods))
    print("\nPairs of coordinates in which the net has the full grid of nodes\n")
    print(_pair_table())
    if options.csv:
        _write_csv(errors, options.csv)
    if options.figure:
        _write_figure(errors, methods, options.figure)


def _time_devices(m: int) -> None:
    devices = jax.local_devices()[:1]
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        print("JAX has no CPU backend, so there is nothing to compare with. Add cpu to JAX_PLATFORMS.")
    else:
        if cpu in devices:
            print("JAX sees no accelerator, so only the CPU is timed. docs/devices.md says how to install JAX for one.")
        else:
            devices.append(cpu)
    print(_devices.comparison(devices, m, lambda name: print(f"{name} ...", file=sys.stderr, flush=True)))


def _new_file(name: str) -> Path:
    """Check before the run that its output can be written."""
    path = Path(name)
    if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"cannot write {name}. Name a file in a writable directory that exists.")
    return path


def _quartiles(errors: np.ndarray) -> list[float]:
    """The median first."""
    return np.quantile(errors, (0.5, 0.25, 0.75)).tolist()


def _size(name: str) -> float:
    """The mean of |f|, roughly."""
    x = np.random.default_rng(0).random((64, DIM))
    return float(np.abs(jax.jit(jax.vmap(INTEGRANDS[name]))(x)).mean())


def _error_table(errors: dict[int, Errors], methods: list[str]) -> str:
    rows: list[list[object]] = [["f", "m", *methods, "best gain"]]
    for name in INTEGRANDS:
        rounding = _ROUNDING * _size(name)
        for m, at_m in errors.items():
            cells = [_quartiles(at_m[name, method]) for method in methods]
            best = min(cell[0] for cell in cells[1:])
            gain = f"{cells[0][0] / best:.3g}" if best > rounding else "exact"
            rows.append([name, m, *("{:.2e} [{:.1e}, {:.1e}]".format(*cell) for cell in cells), gain])
    return table_text(rows)


def _pair_table() -> str:
    reports = {m: [diagnostics.recovery(sobol(DIM, m), p) for p in (3, 4)] for m in _PAIR_BUDGETS}
    rows = [[m, *(f"{report.recovered}/{report.total}" for report in pair)] for m, pair in reports.items()]
    return table_text([["m", "p=3", "p=4"], *rows])


def _write_csv(errors: dict[int, Errors], path: Path) -> None:
    with path.open("w", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(["integrand", "method", "m", "points", "median", "q25", "q75"])
        for m, at_m in errors.items():
            writer.writerows([*case, m, 2**m, *_quartiles(values)] for case, values in at_m.items())


def _write_figure(errors: dict[int, Errors], methods: list[str], path: Path) -> None:
    figure = plot._pyplot().Figure(figsize=(11, 6), layout="constrained")
    *panels, corner = figure.subplots(2, 3).ravel()
    for name, ax in zip(INTEGRANDS, panels, strict=True):
        for method in methods:
            plot.convergence(list(errors), [at_m[name, method] for at_m in errors.values()], ax=ax)
        ax.set_title(f"${name}$")
    corner.legend(panels[0].lines, methods, loc="center", title=f"d={DIM}: median and quartiles\nof 32 replicates")
    corner.axis("off")
    figure.suptitle("Error of scrambled Sobol' points, and of the same nets on $2^p$ cubature nodes, at $N = 2^m$")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
