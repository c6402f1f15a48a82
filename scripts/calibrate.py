"""How well the bound holds on fresh members of the corpus: `python scripts/calibrate.py --seed 1`.

Set thresholds on one seed and report on another. The exit status is 1 if a target is missed.
"""

import argparse
import itertools
import multiprocessing
import sys
import time
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import corpus
import jax
import numpy as np
from benchmarks.timing import header, row
from corpus import Family, Problem, Settings
from corpus.tools import log_uniform

import cubnet_jax as cn

METHODS, PRECISIONS = ("quad", "tuned", "compiled"), ("float64", "float32")
DISTRUSTING = ("UNRESOLVED", "NONFINITE", "ALL_ZERO")
# Keys for one integral. A tuned rule gets as many again at moved parameters.
REPEATS = {"quad": 3, "tuned": 4, "compiled": 2}
# The kinds of integrand that are asked for ten digits in float64. The others are asked for up to seven.
TIGHT_KINDS = "smooth", "gaussian", "sum"
# The relative error that an exact value may have.
REFERENCE = 16 * np.finfo(float).eps


class Case(NamedTuple):
    """With the seed, all that decides a member, its settings and its keys."""

    family: str
    dim: int
    precision: str
    method: str
    index: int

    def __str__(self) -> str:
        return ":".join(map(str, self))


class Run(NamedTuple):
    """The arrays have an entry for each output."""

    case: Case
    label: str
    status: str  # or what was raised
    claimed: bool = False
    false_alarm: bool = False
    misses: Any = ()  # the error over the bound
    widths: Any = ()  # the bound over the RMSE of this integral's claimed runs
    evaluations: int = 0

    @property
    def raised(self) -> bool:
        return self.status not in cn.Status.__members__


class Summary(NamedTuple):
    """``coverage`` is the mean share of a run's outputs that are covered; the next two take its worst output."""

    runs: int
    claimed: int
    coverage: float
    over_three: float
    worst: float
    false_alarms: float
    width: float
    evaluations: float


def plan(
    seed: int, runs: int, families: Sequence[type[Family]], methods: Sequence[str], precisions: Sequence[str]
) -> list[Case]:
    """At least ``runs`` runs, shared evenly among families and then among methods.

    Time goes to compiling, so one seed takes two of a family's dimensions in float64 and one in float32.
    The shares of sums come on top, so that the other families have the same cases with them and without. The
    compiled loop gets as many runs again.
    """
    families = [one for one in families if set(one.methods) & set(methods) and set(one.precisions) & set(precisions)]
    sharing = [one for one in families if one.kind != "sum"] or families
    cases = []
    for family in families:
        dims = _generator(seed, family.name).permutation(family.dims).tolist()
        programs = [(dims[0], "float64"), (dims[-1], "float32"), (dims[1 % len(dims)], "float64")]
        turns = itertools.cycle([one for one in programs if one[1] in precisions and one[1] in family.precisions])
        own = [method for method in methods if method in family.methods and method != "compiled"]
        left = runs / len(sharing)
        # Tuned rules first, since quad's smaller lots fill the rest more closely.
        for done, method in enumerate(sorted(own, reverse=True)):
            each = REPEATS[method] * (2 if method == "tuned" else 1)
            count = max(1, int(np.ceil(left / (len(own) - done) / each)))
            cases += [Case(family.name, *next(turns), method, index) for index in range(count)]
            left -= count * each
        if "compiled" in methods and "compiled" in family.methods:
            count = int(np.ceil(runs / len(sharing) / REPEATS["compiled"]))
            cases += [Case(family.name, *next(turns), "compiled", index) for index in range(count)]
    return cases


def _generator(seed: int, name: object) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(str(name).encode())])


def flat(tree: Any) -> np.ndarray:
    entries = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    return entries.astype(np.promote_types(entries.dtype, float))


def bounds_off(result: cn.Result, exact: Any) -> np.ndarray:
    """For each output, the error over the bound."""
    with np.errstate(all="ignore"):
        beyond = abs(flat(result.value) - flat(exact)) - REFERENCE * abs(flat(exact))
        return np.where(beyond <= 0, 0, np.nan_to_num(beyond / flat(result.error), nan=np.inf, posinf=np.inf))


def judge(case: Case, label: str, exact: Any, results: Sequence[cn.Result], awkward: bool) -> list[Run]:
    """Runs of one integral with different keys."""
    exact = flat(exact)
    errors = np.array([abs(flat(result.value) - exact) for result in results])
    bounds = np.array([flat(result.error) for result in results])
    claimed = np.array([result.status.name not in DISTRUSTING for result in results])
    misses = [bounds_off(result, exact) for result in results]
    with np.errstate(all="ignore"):
        rmse = np.sqrt((errors[claimed] ** 2).sum(0) / claimed.sum())
        widths = bounds / np.fmax(rmse, max(np.finfo(case.precision).eps, REFERENCE) * abs(exact))
    return [
        Run(case, f"{label}, key {i}", one.status.name, ok, not (ok or awkward), misses[i], widths[i], one.evaluations)
        for i, (one, ok) in enumerate(zip(results, claimed.tolist(), strict=True))
    ]


def _results(seed: int, case: Case, family: Family) -> Iterator[tuple[str, Problem, list[cn.Result]]]:
    rng = _generator(seed, case)

    def keys(count: int = REPEATS[case.method]) -> list[jax.Array]:
        return [jax.random.key(number) for number in rng.integers(2**31, size=count).tolist()]

    args = family.draw(rng)
    member = family.member(args)
    tightest = 1e-5 if case.precision == "float32" else 1e-10 if family.kind in TIGHT_KINDS else 1e-7
    rtol, cap = float(log_uniform(rng, tightest, 1e-2)), 2 ** int(rng.integers(11, 21))
    settings = Settings(rtol, cap, int(rng.choice([8, 32])), int(rng.integers(6, 13)))
    if case.method == "compiled":  # Its budget and replicates are static, so the members of a program share them.
        shared = _generator(seed, case[:3])
        cap, replicates = 2 ** int(shared.integers(14, 23)), int(shared.choice([8, 32]))
        settings = settings._replace(max_evaluations=cap, replicates=replicates)
    if case.method != "tuned":
        label = f"rtol={rtol:.2g}, max_evaluations={cap}, replicates={settings.replicates}"
        call = family.quad if case.method == "quad" else family.compiled
        yield label, member, [call(member, key, settings) for key in keys()]
        return
    rule = family.tune(member, *keys(1), settings)
    label = f"m={settings.m}, replicates={settings.replicates}"
    for note, one in ((label, member), (f"{label}, moved", family.member(family.move(rng, *args)))):
        yield note, one, [family.integrate(one, rule, key, settings) for key in keys()]


def run_cases(seed: int, cases: Sequence[Case]) -> list[Run]:
    """Cases of one family, dimension and precision, which share compiled code."""
    runs = []
    with jax.enable_x64(cases[0].precision == "float64"), warnings.catch_warnings():
        warnings.simplefilter("ignore", cn.IntegrationWarning)  # statuses are counted
        family = corpus.named(cases[0].family)(cases[0].dim)
        for case in cases:
            try:
                for label, member, results in _results(seed, case, family):
                    runs += judge(case, label, member.exact, results, family.awkward)
            except Exception as error:  # It is reported, and the other members' figures are kept.
                runs.append(Run(case, "", f"{type(error).__name__}: {error}"))
    jax.clear_caches()
    return runs


def calibrate(seed: int, cases: Iterable[Case], jobs: int = 1) -> Iterator[Run]:
    """Family by family."""
    lots: dict[tuple[Any, ...], list[Case]] = {}
    for case in cases:
        lots.setdefault(case[:3], []).append(case)
    work = (run_cases, itertools.repeat(seed), lots.values())
    if jobs == 1:
        yield from itertools.chain.from_iterable(map(*work))
    else:
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
            yield from itertools.chain.from_iterable(pool.map(*work))


def summarise(runs: Sequence[Run]) -> Summary:
    claimed = [run for run in runs if run.claimed]
    each = [(np.mean(run.misses <= 1), run.misses.max(), np.median(run.widths)) for run in claimed]
    covered, worst, widths = np.array(each or [(np.nan,) * 3]).T
    figures = covered.mean(), np.mean(worst > 3), worst.max(), np.mean([run.false_alarm for run in runs])
    medians = np.median(widths), np.median([run.evaluations for run in runs])
    return Summary(len(runs), len(claimed), *map(float, (*figures, *medians)))


def missed_targets(runs: Sequence[Run]) -> list[str]:
    """The targets are meant for 2000 runs or more."""
    total = summarise(runs)
    targets = {
        "coverage of 95%": total.coverage >= 0.95,
        "at most 0.2% over 3 bounds": total.over_three <= 0.002,
        "none over 10 bounds": total.worst <= 10,
        "false alarms under 1%": total.false_alarms < 0.01,
        "median bound within 6 RMSE": total.width <= 6,
        "no exception": not any(run.raised for run in runs),
    }
    for name, own in itertools.groupby(runs, lambda run: run.case.family):
        targets[f"coverage of 90% on {name}"] = not summarise(list(own)).coverage < 0.9
    return [target for target, met in targets.items() if not met]


def _show(name: str, runs: Sequence[Run]) -> None:
    s = summarise(runs)
    shares = f"{s.coverage:.1%}", f"{s.over_three:.2%}"
    row(name, s.runs, s.claimed, *shares, s.worst, f"{s.false_alarms:.1%}", s.width, f"{s.evaluations:,.0f}")


def _parse_case(text: str) -> Case:
    family, dim, precision, method, index = text.split(":")
    return Case(family, int(dim), precision, method, int(index))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--runs", type=int, default=2000, help="at least so many, over all families")
    parser.add_argument("--families", nargs="+", default=[], help="names of families, or of modules of the corpus")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--precision", nargs="+", choices=PRECISIONS, default=PRECISIONS)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--only", type=_parse_case, help="one member as -v names it; lists all its runs")
    parser.add_argument("-v", "--verbose", action="store_true", help="list misses over 3 bounds, and false alarms")
    options, start = parser.parse_args(arguments), time.perf_counter()
    try:
        families = corpus.families(*([options.only.family] if options.only else options.families))
    except ValueError as error:
        parser.error(str(error))
    cases = plan(options.seed, options.runs, families, options.methods, options.precision)
    if not cases:
        parser.error("No family has these methods and precisions. Leave out --methods or --precision.")

    header(
        "family", "runs", "claimed", "coverage", "over 3 bounds", "worst error / bound", "false alarms",
        "bound / RMSE", "evaluations",
    )  # fmt: skip
    runs: list[Run] = []
    found = calibrate(options.seed, [options.only] if options.only else cases, options.jobs)
    for name, own in itertools.groupby(found, lambda run: run.case.family):
        runs += (lot := list(own))
        _show(name, lot)
    for part in (*METHODS, *PRECISIONS):
        if lot := [run for run in runs if part in (run.case.method, run.case.precision)]:
            _show(f"all, {part}", lot)
    _show("**all**", runs)

    print()
    for run in runs:
        worst = np.max(run.misses, initial=0)
        if options.only or run.raised or (options.verbose and (run.false_alarm or (run.claimed and worst > 3))):
            outcome = "" if run.raised else f", {worst:.3g} bounds off, {run.evaluations:,} evaluations ({run.label})"
            print(f"- `--seed {options.seed} --only {run.case}`: {run.status}{outcome}")
    missed = missed_targets(runs)
    print(f"\n{time.perf_counter() - start:.0f} s.", f"Missed: {'; '.join(missed)}." if missed else "All targets met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
