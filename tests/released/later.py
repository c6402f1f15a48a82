"""What format 2 brought: sparse grids, more maps, more measures and more kinds of result. `cases.py` stores them."""

import json
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mapped
import numpy as np
from scipy import stats

import cubnet_jax as cn

A = mapped.A
# Its eigenvalues differ. If they tied, rounding would decide the axes, and with them the estimates.
CORRELATION = np.array([[1.0, 0.5, 0.2], [0.5, 1.0, -0.1], [0.2, -0.1, 1.0]])
DISCRETE = stats.randint(1, 4), stats.bernoulli(0.3), stats.uniform(3, 6)


class Tuned(NamedTuple):
    """A call of `tune` in three dimensions, and the `parts` that its rule had in the release."""

    parts: set[str]
    f: Callable[[Any], Any]
    m: int
    measure: Callable[[], Any] = lambda: None
    edges: bool = False


def outside_a_ball(z):
    return jnp.where(jnp.sum((z - A) ** 2) > 25, 1.0, 0.0)


def beyond_two_edges(z):
    return jnp.where(jnp.minimum(4 - z @ A, 3.5 + z[0] + z[1] ** 2 / 10) < 0, 1.0, 0.0)


def of_discrete_inputs(x):
    return x[0] ** 2 * jnp.exp(x[2] / 4) + x[1]


RULES = {
    "envelope": Tuned({"surrogate", "envelope"}, lambda x: 1 / (1 + x @ A), 4),
    "surrogate": Tuned({"Rotation", "surrogate"}, lambda z: jnp.exp(z @ A), 4, cn.Normal),
    "rays": Tuned({"Rotation", "Polar", "Blend", "Crossing"}, outside_a_ball, 12, cn.Normal, edges=True),
    "nodes": Tuned({"Rotation", "Cut", "nodes"}, beyond_two_edges, 12, cn.Normal, edges=True),
    "strata": Tuned({"Strata"}, of_discrete_inputs, 12, lambda: cn.Marginals(DISCRETE)),
    "lattice": Tuned({"Faces", "losses", "Lattice"}, lambda x: (x @ A) ** -0.5 * x[0] ** -0.3, 12),
    "losses": Tuned({"Faces", "losses", "Axes"}, lambda x: (1 - x[0]) ** -0.7 * (1 + x[1] * x[2]), 8),
}


def parts(rule):
    """The kinds of its maps, and which optional fields it has."""
    fields = {
        "nodes": [rule.nodes],
        "surrogate": [rule.surrogate],
        "envelope": [getattr(rule.surrogate, "envelope", None)],
        "losses": [getattr(one, "losses", None) for one in rule.maps],
    }
    present = {name for name, values in fields.items() if any(value is not None for value in values)}
    return present | {type(one).__name__ for one in rule.maps}


class Exponential(NamedTuple):
    """A law whose quantile JAX can trace, so that `Marginals` calls it and makes no table."""

    rate: Any

    def icdf(self, u):
        return -jnp.log1p(-u) / self.rate


# Those that have no ``dim`` of their own take three dimensions.
MEASURES = {
    "gaussian copula": lambda: cn.Copula(CORRELATION, [Exponential(np.array(2.0))] * 3),
    "student copula": lambda: cn.Copula(CORRELATION[:2, :2], stats.uniform(1, 2), df=4),
    "dirichlet": lambda: cn.Dirichlet([0.5, 1.0, 3.0]),
    "sphere": lambda: cn.Sphere(3),
    "drivers": lambda: cn.Brownian([2.0], cov=CORRELATION),
    "traced marginals": lambda: cn.Marginals([Exponential(np.array(2.0))] * 3),
}


def moments(x):
    x = x.ravel()
    return jnp.stack([jnp.tanh(x @ A[: len(x)]), x[0] * x[-1]])


def smooth(x):
    return jnp.exp(x @ A)


def level(number):
    return (lambda x: jnp.exp(x[0]) / 4**number), 1, None


def results():
    key, rule = jax.random.key(5), cn.Rule(cn.sobol(3, 6))
    return {
        "quad": cn.quad(smooth, 3, key=key, rtol=1e-6, replicates=4, max_evaluations=2**10),
        "exhausted": cn.quad(lambda x: abs(x @ A - 0.7), 3, key=key, rtol=1e-12, max_evaluations=2**10, replicates=4),
        "multilevel": cn.multilevel(level, key=key, rtol=1e-2),
        "quantile": cn.quantile(smooth, rule, [0.5, 0.9], key=key, replicates=4),
        "shortfall": cn.shortfall(smooth, rule, 0.9, key=key, replicates=4),
        "indices": cn.analysis.sobol_indices(smooth, 3, key=key, atol=0.1),
    }


def estimates(f, rule, measure=None):
    return jax.jit(lambda: cn.integrate(f, rule, key=jax.random.key(7), measure=measure, replicates=4).estimates)()


def with_rule(name, rule):
    return estimates(RULES[name].f, rule, RULES[name].measure())


def under_measure(measure):
    return estimates(moments, cn.Rule(cn.sobol(getattr(measure, "dim", 3), 6)), measure)


def tuning_fields(tuning):
    weights = None if tuning.weights is None else np.asarray(tuning.weights).tolist()
    trials = [[trial.name, trial.replicates, repr(float(trial.gain)), trial.note] for trial in tuning.trials]
    return [tuning.choice, tuning.reason, trials, weights, tuning.evaluations, tuning.seconds]


def result_fields(result):
    """What a user can read from a result, as JSON holds it."""
    numbers = result.value, result.error, result.stderr, result.bias, result.estimates
    has_tuning = result.rule is not None and result.rule.tuning is not None
    return {
        "numbers": [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(numbers)],
        "status": result.status.name,
        "evaluations": int(result.evaluations),
        "confidence": result.confidence,
        "tuning": tuning_fields(result.rule.tuning) if has_tuning else None,
        "levels": [result_fields(one) for one in result.levels or ()],
    }


class HostPickler(pickle.Pickler):
    """Stores JAX's arrays as NumPy's, so that the file tests this library's classes and not JAX's.

    Unlike `jax.tree.map`, it keeps the fields that are not leaves, such as ``tuning`` and ``levels``.
    """

    def reducer_override(self, value):
        return np.asarray(value).__reduce__() if isinstance(value, jax.Array) else NotImplemented


def store(folder):
    found, record = {}, {}
    for name, case in RULES.items():
        rule = cn.tune(case.f, 3, case.m, key=jax.random.key(5), measure=case.measure(), edges=case.edges)
        assert case.parts <= parts(rule), (name, rule)
        cn.save_rule(rule, folder / f"{name}.npz")
        found[name] = rule
        record[name] = {"estimates": with_rule(name, rule).tolist(), "tuning": tuning_fields(rule.tuning)}
    for name, make in MEASURES.items():
        found[name] = make()
        record[name] = under_measure(found[name]).tolist()
    # These are older, but a pickle names them by the modules that they have since moved to.
    for name, measure in mapped.measures().items():
        found[name] = measure
        record[name] = mapped.run(name, measure).estimates.tolist()
    for name, result in results().items():
        found[name] = result
        record[name] = result_fields(result)
    record["rule of quad"] = estimates(smooth, found["quad"].rule).tolist()

    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items())
    (folder / "later.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    with (folder / "later.pickle").open("wb") as file:
        HostPickler(file, protocol=4).dump(found)
    leaves = {f"{name}.{i}": leaf for name in found for i, leaf in enumerate(jax.tree.leaves(found[name]))}
    np.savez_compressed(folder / "later_leaves.npz", **leaves)
