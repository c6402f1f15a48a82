"""What a release stored, computed or accepted still works. `cases.py` made each folder here."""

import json
import pickle
from pathlib import Path

import cases
import jax
import numpy as np
import pytest
from support import same_net

import cubnet_jax as cn

pytestmark = pytest.mark.parametrize(
    "folder", [path.parent for path in Path(__file__).parent.glob("*/record.json")], ids=lambda folder: folder.name
)


def record(folder, part):
    return json.loads((folder / "record.json").read_text())[part]


def unpickled(folder):
    return pickle.loads((folder / "objects.pickle").read_bytes())


def test_written_nets_open(folder):
    for name, net in cases.nets().items():
        read = cn.read_net(folder / f"{name}.txt")
        assert same_net(read, net)
        assert read.interlacing == net.interlacing


def test_pickles_open_whole_and_can_be_stored_again(folder):
    found = pickle.loads(pickle.dumps(unpickled(folder)))
    for name, value in cases.uses(found).items():
        np.testing.assert_allclose(value, record(folder, "uses")[name], rtol=1e-13, err_msg=name)
    assert found["rule"].tuning.reason in repr(found["rule"].tuning)
    assert "bias" in repr(found["failed"])
    assert "value['b'][2]" in repr(found["result"])
    assert set(found["functions"]) <= {value for _, value in cases.public() if callable(value)}


def test_stored_leaves_fit_a_new_object(folder, key):
    stored, old = np.load(folder / "leaves.npz"), unpickled(folder)["rule"]
    nodes = cn.kuperberg_nodes(old.nodes.p) if isinstance(old.nodes, cn.Nodes) else old.nodes
    like = cn.Rule(cn.design_net(np.ones(3), 8, nodes), nodes, "shift")._replace(tolerated_bias=old.tolerated_bias)
    rule = jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in stored if name.startswith("rule")])
    estimates = jax.jit(lambda rule: cn.integrate(cases.f, rule, key=jax.random.key(6)).estimates)(rule)
    np.testing.assert_allclose(estimates, record(folder, "uses")["rule"], rtol=1e-13)

    like = jax.eval_shape(lambda: cn.integrate(cases.f, cn.Rule(cn.sobol(3, 6), cn.kuperberg_nodes(1)), key=key))
    result = jax.tree.unflatten(jax.tree.structure(like), [stored[n] for n in stored if n.startswith("failed")])
    assert (result.value, result.status) == (record(folder, "uses")["failed fields"][0], cn.Status.BIAS_DOMINATES)


def test_one_key_gives_the_same_points_and_estimates(folder, precision):
    for name, case in cases.numbers(precision).items():
        rtol = 16 * np.finfo(precision).eps
        np.testing.assert_allclose(case(), record(folder, "numbers")[name], rtol=rtol, err_msg=name)


def test_every_signature_still_binds(folder):
    today = dict(cases.public())
    for name, released in record(folder, "signatures").items():
        parameters = cases.signature(today[name])
        positional = [parameter for parameter in released if parameter[1] != "KEYWORD_ONLY"]
        assert parameters[: len(positional)] == positional, name
        assert all(parameter in parameters for parameter in released), name
        assert all(parameter in released or parameter[2] is not None for parameter in parameters), name
