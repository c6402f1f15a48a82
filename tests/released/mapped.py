"""Tuned rules with each kind of map, and the measures that hold tables or functions. `cases.py` stores them."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import cubnet_jax as cn

A = np.array([0.9, 0.4, 0.2])
ROOT = np.linalg.cholesky((1 + np.eye(3)) / 2)

# By the kind of map that tune finds: the integrand, its measure, m, and whether edges are asked for.
MAPS = {
    "Axes": (lambda x: jnp.prod(1 / (1e-4 + (x - A) ** 2)), None, 10, False),
    "Faces": (lambda x: x[0] ** -0.7 * (1 + x[1] * x[2]), None, 10, False),
    "Cascade": (lambda z: (ROOT @ z < A).all(), cn.Normal(), 10, True),
    "Cut": (lambda z: jnp.maximum(jnp.exp(0.3 * z) @ A - 1.5, 0), cn.Normal(), 10, True),
    "Mixture": (lambda x: jnp.exp(-200 * jnp.sum((ROOT @ (x - 0.4)) ** 2)), None, 12, False),
    "Rotation": (lambda z: jnp.tanh(0.3 + z.sum() / 2), cn.Normal(), 10, False),
    "Split": (lambda x: jnp.exp(-jnp.abs(x - A).sum()), None, 10, True),
}


def remainder(x):
    return 1 - x.sum()


def log_likelihood(x):
    return jnp.sum(x / 2 - jnp.exp(x) - (x - A) ** 2)


def moments(x):
    return jnp.stack([jnp.tanh(x @ A), x[0] * x[2]])


def measures():
    return {
        "marginals": cn.Marginals([stats.gamma(2.5), stats.poisson(3), stats.uniform(1, 2)]),
        "iterated": cn.Iterated((0, 1), (0, remainder), (-1, remainder)),
        "laplace": cn.laplace(log_likelihood, np.zeros(3)),
        "posterior": cn.Posterior(log_likelihood, cn.Normal(A, 2.0)),
    }


def run(name, thing):
    """With the rule of this kind of map, or under the measure of this name."""
    if name in MAPS:
        (f, measure, _, _), rule = MAPS[name], thing
    else:
        f, measure, rule = log_likelihood if name == "laplace" else moments, thing, cn.Rule(cn.sobol(3, 6))
    options = {"key": jax.random.key(7), "measure": measure, "log": name == "laplace", "replicates": 4}
    return jax.jit(lambda: cn.integrate(f, rule, **options))()


def store(folder):
    found = measures()
    for name, (f, measure, m, edges) in MAPS.items():
        found[name] = rule = cn.tune(f, 3, m, key=jax.random.key(5), measure=measure, edges=edges)
        assert name in [type(one).__name__ for one in rule.maps], (name, rule)
        cn.save_rule(rule, folder / f"{name.lower()}.npz")
    results = {name: run(name, thing) for name, thing in found.items()}
    record = {name: np.asarray(result.estimates).tolist() for name, result in results.items()}
    record["log_evidence"] = float(results["posterior"].log_evidence)
    (folder / "mapped.json").write_text(json.dumps(record) + "\n")
    host = jax.tree.map(np.asarray, found | {"result": results["posterior"]})
    (folder / "mapped.pickle").write_bytes(pickle.dumps(host, protocol=4))
    leaves = {f"{name}.{i}": leaf for name in found for i, leaf in enumerate(jax.tree.leaves(host[name]))}
    np.savez_compressed(folder / "mapped_leaves.npz", **leaves)
