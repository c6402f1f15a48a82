"""What a change to `quad` or `tune` earns: `python scripts/score.py FILE [--against EARLIER]`.

It gives every integrand of the corpus and the benchmarks a small `quad`, a large one and a tuned rule, and writes what
each cost to FILE. Keys are fixed, so a run that the change does not touch costs exactly the same.
"""

import argparse
import json
import math
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import corpus
import jax
import numpy as np
from benchmarks import peers
from benchmarks.timing import header, row
from calibrate import DISTRUSTING, bounds_off, flat
from corpus import Problem
from corpus.fixed import gaussian_integrands, integrands, kinked_integrands, peaked_integrands

import cubnet_jax as cn
from cubnet_jax._adapt import problem, runner
from cubnet_jax._engine.budget import Budget
from cubnet_jax._engine.integrand import trace

MODULES = "genz", "gaussian", "singular", "smooth", "tails", "payoffs", "measures", "isotropic", "local", "rare"
MOST_DIM = 128
# A bound that is disowned costs so many bits more. Beyond the second number, a difference says no more.
DISOWNED, CLIP = 2, 4
# Below this, relative bounds differ by their allowance for rounding alone.
FLOOR = 1e-13


class Score(NamedTuple):
    bits: float  # log2 of the evaluations and of the bound over the tolerance; for a tuned rule, of its bound
    miss: float  # the error over a claimed bound
    choice: str
    seconds: float


class Subject(NamedTuple):
    group: str
    problem: Problem
    x64: bool = True

    @property
    def name(self) -> str:
        name = f"{self.group}:{self.problem.name}:{self.problem.dim}"
        return name if self.x64 else f"{name}:float32"


def fresh_subjects(module: str, rng: np.random.Generator) -> Iterator[Subject]:
    """A member of each family in float64. One of the default set gives a second, in float32 if it can."""
    for family in filter(lambda one: "quad" in one.methods, corpus.families(module)):
        dims = rng.permutation(family.dims).tolist()
        programs = [(dims[0], True)]
        if family.default:
            programs.append((dims[-1], "float32" not in family.precisions))
        for dim, x64 in programs:
            with jax.enable_x64(x64):
                yield Subject(module, corpus.fresh(family.name, dim, rng), x64)


def subjects(seed: int) -> Iterator[Subject]:
    rng = np.random.default_rng(seed)
    for module in MODULES:
        yield from fresh_subjects(module, rng)
    fixed = {
        "cube": integrands.suite(),
        "normal": gaussian_integrands.suite(),
        "kinks": kinked_integrands.problems(),
        "peaks": peaked_integrands.peaks(),
        "traps": peaked_integrands.traps(),
    }
    for group, problems in fixed.items():
        yield from (Subject(group, one) for one in problems if one.dim <= MOST_DIM)
    for one in [*integrands.solved_models(), *integrands.genz(4, seed)[-2:]]:
        for smooth in {False, one.kind == "smooth"}:
            g = cn.from_numpy(peers.on_rows(one.f), smooth=smooth)
            yield Subject("numpy", one._replace(name=f"{one.name}, smooth" if smooth else one.name, f=g))
    yield from fresh_subjects("sums", np.random.default_rng([seed, zlib.crc32(b"sums")]))


def tasks(subject: Subject, seed: int) -> dict[str, Callable[[], Score]]:
    rng = np.random.default_rng([seed, zlib.crc32(subject.name.encode())])
    found = {}
    for size, least, most in ("small", 10, 14), ("large", 15, 17 if subject.group == "numpy" else 19):
        rtol = 10 ** -rng.uniform(2, 11 if subject.x64 else 5)
        settings = rtol, int(2 ** rng.uniform(least, most)), int(rng.choice([8, 32])), int(rng.integers(2**31))
        found[f"{size}:{subject.name}"] = partial(by_quad, subject.problem, *settings)
    found[f"tuned:{subject.name}"] = partial(tuned, subject.problem, int(rng.integers(8, 14)), int(rng.integers(2**31)))
    return found


def by_quad(member: Problem, rtol: float, most: int, replicates: int, seed: int) -> Score:
    start = time.process_time()
    result = peers.quad_within(member, most, seed, rtol, replicates=replicates)
    shortfall = max(_relative(result) / rtol, 1) if result.status != cn.Status.ROUNDING_LIMIT else 1
    return _scored(member, result, (most if shortfall > 1 else result.evaluations) * shortfall, start)


def tuned(member: Problem, m: int, seed: int) -> Score:
    """The rule is run as `quad` would, which needs no further compilation."""
    start = time.process_time()
    rule = cn.tune(member.f, member.dim, m, key=jax.random.key(seed), **member.options)
    integrand = trace(member.f, member.dim, jax.dtypes.canonicalize_dtype(float), member.args, member.measure, False)
    study = runner.Runner(problem.Problem(integrand, jax.random.key(seed + 1), Budget(2**27)), 32, 0.95)
    result = study.conclude(rule, *study.gather(rule, 32 << m)).result
    return _scored(member, result, _relative(result), start)


def _relative(result: cn.Result) -> float:
    with np.errstate(all="ignore"):
        return float(np.clip(np.nan_to_num(flat(result.error) / abs(flat(result.value)), nan=1).max(), FLOOR, 1))


def _scored(member: Problem, result: cn.Result, cost: float, start: float) -> Score:
    claimed = result.status.name not in DISTRUSTING
    miss = float(bounds_off(result, member.exact).max()) if claimed and member.exact is not None else 0.0
    choice = result.rule.tuning.choice if result.rule.tuning else ""
    penalty = 0 if claimed else DISOWNED
    return Score(math.log2(cost) + penalty, miss, choice, time.process_time() - start)


def compare(new: dict[str, Score], old: dict[str, Score]) -> None:
    """Positive bits are a loss."""
    header("runs of", "count", "changed", "mean change in bits", "standard error", "misses", "before", "time ratio")
    shared = [name for name in new if name in old]
    for part in [*dict.fromkeys(name.split(":")[i] for i in (1, 0) for name in shared), "all"]:
        pairs = [(new[name], old[name]) for name in shared if part in (*name.split(":")[:2], "all")]
        changes = np.clip([a.bits - b.bits for a, b in pairs], -CLIP, CLIP)
        misses = (sum(one.miss > 1 for one in side) for side in zip(*pairs, strict=True))
        after, before = (sum(one.seconds for one in side) for side in zip(*pairs, strict=True))
        spread = changes.std() / len(pairs) ** 0.5
        row(part, len(pairs), np.count_nonzero(abs(changes) > 1e-3), changes.mean(), spread, *misses, after / before)
    print()
    for name in shared:
        a, b = new[name], old[name]
        if abs(a.bits - b.bits) > CLIP / 2 or max(a.miss, b.miss) > 3:
            print(f"- {name}: {a.bits - b.bits:+.1f} bits; {a.miss:.1f} bounds off, {b.miss:.1f} before; {a.choice}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--against", type=Path, help="a file from the same seed")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the names of runs, such as tuned:cube")
    options, scores = parser.parse_args(), dict[str, Score]()
    earlier = json.loads(options.against.read_text()) if options.against else {}
    for subject in list(subjects(options.seed)):
        with jax.enable_x64(subject.x64):
            for name, task in tasks(subject, options.seed).items():
                if any(part in name for part in options.only):
                    scores[name] = task()
        options.file.write_text(json.dumps(scores))
        jax.clear_caches()
    if scores.keys() & earlier.keys():
        compare(scores, {name: Score(*one) for name, one in earlier.items()})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cn.IntegrationWarning)  # statuses are scored
    main()
