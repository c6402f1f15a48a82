"""Calls whose results a release fixes. To store those of a release, with that release installed:

python tests/released/cases.py tests/released/COMMIT [PART ...]

The parts are `basic` for this file, `mapped` and `later`. By default it stores all three.
"""

import inspect
import json
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import later
import mapped
import numpy as np

import cubnet_jax as cn

A = np.array([0.9, 0.4, 0.2])


def f(x):
    return jnp.exp(x @ A.astype(x.dtype))


def numbers(precision):
    """By name, functions that give points or estimates for one key."""
    key, net, nodes = jax.random.key(5), cn.sobol(3, 6), cn.kuperberg_nodes(3)

    def estimates(rule, measure=None):
        return jax.jit(lambda: cn.integrate(f, rule, key=key, measure=measure, replicates=8).estimates)()

    cases = {
        "lms points": lambda: cn.points(cn.scramble(net, key), count=8),
        "owen points": lambda: cn.points(cn.scramble(cn.interlace(cn.sobol(6, 6), 2), key, "owen"), count=8),
        "plain, box": partial(estimates, cn.Rule(net), cn.Box(-1, A)),
        "nodes, normal": partial(estimates, cn.Rule(net, nodes), cn.Normal(0.1, np.eye(3) + np.outer(A, A))),
        "shift, brownian": partial(estimates, cn.Rule(net, None, "shift"), cn.Brownian([0.5, 1, 2], method="bridge")),
    }
    if precision == "float64":
        cases["owen, nodes"] = partial(estimates, cn.Rule(net, cn.yoshiki_nodes(4), "owen"))
        cases["design"] = lambda: cn.design_net(A, 8, nodes, antithetic=True).matrices()
    return {f"{name}, {precision}": case for name, case in cases.items()}


def nets():
    key = jax.random.key(5)
    return {"plain": cn.sobol(4, 5), "shifted": cn.scramble(cn.interlace(cn.sobol(4, 5), 2), key, "shift")}


def objects():
    key, net, nodes = jax.random.key(5), cn.sobol(3, 6), cn.kuperberg_nodes(2)
    result = cn.quad(lambda x: {"a": f(x), "b": x}, 3, key=key, rtol=1e-3)
    # A designed net, whatever tune prefers: `mapped.py` and `later.py` have the other kinds of rule.
    rule = cn.Rule(cn.design_net(A, 8, nodes), nodes, "shift")._replace(tuning=cn.tune(f, 3, 8, key=key).tuning)
    return {
        "rule": rule,
        "result": result,
        "failed": cn.integrate(f, cn.Rule(net, cn.kuperberg_nodes(1)), key=key),
        "owen": cn.scramble(net, key, "owen"),
        "nodes": nodes,
        "box": cn.Box(0, A),
        "normal": cn.Normal(A, 0.5, method="cholesky"),
        "brownian": cn.Brownian([1, 2, 3]),
        "recovery": cn.diagnostics.recovery(net, 3),
        "certificate": cn.diagnostics.certificate(net, (0, 1), 2),
        "decomposition": cn.analysis.decompose(f, net, nodes, integral=2.0),
        "walsh": cn.analysis.walsh_residual(f, cn.sobol(3, 3), nodes, top=2),
        "status": cn.Status.ALL_ZERO,
        "warning": cn.IntegrationWarning("text"),
    }


def uses(found):
    """Numbers that depend on every part of the objects."""
    key, values = jax.random.key(6), {}
    for name in ("box", "normal", "brownian"):
        values[name] = cn.average(f, found["owen"], found["nodes"], measure=found[name])
    for name, rule in (("rule", found["rule"]), ("result", found["result"].rule)):
        values[name] = jax.jit(lambda rule: cn.integrate(f, rule, key=key).estimates)(rule)
    tuning = found["rule"].tuning
    values["tuning"] = [tuning.evaluations, *tuning.weights, *(trial.gain for trial in tuning.trials)]
    for name in ("result", "failed"):
        result = found[name]
        fields = result.value, result.error, result.stderr, result.bias, result.estimates
        values[name + " fields"] = np.hstack(
            [*map(np.ravel, jax.tree.leaves(fields)), result.status, result.evaluations]
        )
    values["reports"] = [found["recovery"].recovered, *found["certificate"], found["walsh"].terms[0].value]
    values["reports"] += [*found["decomposition"], found["status"], len(found["warning"].args[0])]
    return {name: np.asarray(value, float).tolist() for name, value in values.items()}


def public():
    """Every public name, and every public member of a class."""
    for module in (cn, cn.diagnostics, cn.analysis, cn.plot):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            if inspect.isclass(value):
                own = (base for base in value.__mro__ if base.__module__.startswith("cubnet_jax"))
                members = (member for base in own for member in vars(base) if not member.startswith("_"))
                yield from ((f"{module.__name__}.{name}.{member}", getattr(value, member, None)) for member in members)


def signature(value):
    """Name, kind and default of each parameter."""
    if inspect.isclass(value):
        value = vars(value).get("__init__") or vars(value).get("__new__")
        value = getattr(value, "__func__", value)
    if not (inspect.isfunction(value) or inspect.ismethod(value)) or "enum" in value.__module__:
        return []
    parameters = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def store(folder):
    record = {"signatures": {name: signature(value) for name, value in public()}, "numbers": {}}
    for precision in ("float32", "float64"):
        jax.config.update("jax_enable_x64", precision == "float64")
        record["numbers"] |= {name: np.asarray(case()).tolist() for name, case in numbers(precision).items()}
    for name, net in nets().items():
        cn.write_net(net, folder / f"{name}.txt")
    found = objects()
    record["uses"] = uses(found)
    # On the host, so that the file tests this library's classes and not JAX's way of storing an array.
    host = {name: jax.tree.map(np.asarray, value) for name, value in found.items() if name not in ("status", "warning")}
    host = found | {name: host[name] for name in ("rule", "result", "failed", "owen", "decomposition")}
    vars(host["rule"])["tuning"] = found["rule"].tuning
    functions = [value for _, value in public() if inspect.isfunction(value) and "." not in value.__qualname__]
    (folder / "objects.pickle").write_bytes(pickle.dumps(host | {"functions": functions}, protocol=4))
    leaves = {name: jax.tree.leaves(host[name]) for name in ("rule", "failed")}
    np.savez(folder / "leaves.npz", **{f"{name}{i}": a for name in leaves for i, a in enumerate(leaves[name])})
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items())
    (folder / "record.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    parts = {"basic": store, "mapped": mapped.store, "later": later.store}
    for part in sys.argv[2:] or parts:
        parts[part](Path(sys.argv[1]))
