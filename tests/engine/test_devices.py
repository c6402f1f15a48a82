import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, python

import cubnet_jax as cn
from cubnet_jax._engine import blocks

A = np.array([0.9, -0.4, 0.3])


def outcome(rule, replicates, **options):
    def call(a):
        result = cn.integrate(lambda x: jnp.exp(x @ a), rule, key=jax.random.key(3), replicates=replicates, **options)
        return result.value, (result.estimates, result.error, result.bias)

    return np.hstack(jax.tree.leaves(jax.value_and_grad(call, has_aux=True)(A)))


@pytest.mark.parametrize(
    ("nodes", "replicates", "mesh"),
    [
        (cn.yoshiki_nodes(3), 32, lambda: jax.make_mesh((4,), ("r",))),
        (None, 7, lambda: jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b"))),
        (cn.kuperberg_nodes(4), 2, lambda: jax.sharding.Mesh(jax.devices()[:3], ("r",))),
    ],
)
def test_any_mesh_and_block_size_give_the_same_result(nodes, replicates, mesh):
    rule = cn.Rule(cn.sobol(3, 7), nodes)
    np.testing.assert_allclose(
        outcome(rule, replicates, mesh=mesh(), block_size=8), outcome(rule, replicates), atol=1e-14
    )


def test_a_mesh_divides_the_work_and_may_be_current(key):
    mesh, rule = jax.make_mesh((4,), ("r",)), cn.Rule(cn.sobol(3, 8))
    text = jax.jit(lambda: cn.integrate(jnp.sum, rule, key=key, mesh=mesh).value).lower().as_text()
    assert "3x8x256x" in text
    assert "3x32x256x" not in text
    with jax.set_mesh(mesh):
        assert cn.integrate(jnp.sum, rule, key=key, mesh=mesh).value == pytest.approx(1.5, abs=1e-3)


def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [str(ROOT / "scripts" / "multi_host.py"), "--m", "8", "--replicates", "5"]
    group = [*command, "--coordinator", address, "--processes", "2", "--process-id"]
    processes = [
        subprocess.Popen([sys.executable, *group, str(i)], stdout=subprocess.PIPE, text=True) for i in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    outputs.append(python(*command, "--local", "1").stdout)
    numbers = [[float(n) for n in re.findall(r"=(\S+)", output.splitlines()[-1])] for output in outputs]
    assert [row[0] for row in numbers] == [2, 2, 1]
    np.testing.assert_allclose([row[1:] for row in numbers[:2]], [numbers[2][1:]] * 2, rtol=0, atol=1e-13)


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(blocks, "platform", lambda mesh: "gpu")


@pytest.mark.parametrize("nodes", [None, cn.kuperberg_nodes(4)])
def test_the_accelerator_path_gives_the_same_result(nodes, request):
    rule = cn.Rule(cn.sobol(3, 9), nodes)
    expected = outcome(rule, 8)
    request.getfixturevalue("accelerator")
    np.testing.assert_allclose(outcome(rule, 8), expected, atol=1e-14)


def test_accelerator_blocks_fill_the_memory_budget(accelerator, key):
    def gradient(a):
        return jax.grad(lambda a: cn.integrate(lambda x: jnp.exp(x @ a), cn.Rule(cn.sobol(50, 22)), key=key).value)(a)

    used = jax.jit(gradient).lower(np.ones(50)).compile().memory_analysis().temp_size_in_bytes
    assert blocks.ACCELERATOR_BYTES / 16 < used < blocks.ACCELERATOR_BYTES


def main_paths(key, a):
    net, times = cn.sobol(50, 17), jnp.arange(1.0, 51.0)

    def value(a, rule, measure=None):
        result = cn.integrate(lambda x: jnp.exp(jnp.sum(x * a)), rule, key=key, measure=measure)
        return result.value + result.error

    return [
        jax.value_and_grad(value)(a, cn.Rule(net, cn.yoshiki_nodes(4))),
        jax.value_and_grad(value)(a, cn.Rule(net, scramble="owen"), cn.Box(0, a)),
        value(a, cn.Rule(net), cn.Brownian(times)),
        jax.grad(lambda a: value(a, cn.Rule(net), cn.Normal(a, jnp.diag(a))))(a),
        cn.points(cn.scramble(net, key), order="gray", start=3, count=5000),
    ]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_export(platform, accelerator, x32, key):
    traced = jax.jit(lambda key, a: (main_paths(key, a), cn.design_net(a, 17)))
    text = jax.export.export(traced, platforms=[platform])(key, np.ones(50, np.float32)).mlir_module()
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", text)
    # Shapes and other attributes are written with i64; values are what follows an operation's colon.
    operations = [line for line in text.splitlines() if "stablehlo." in line]
    assert not [
        line for line in operations if re.search(r"[<x](f64|ui64|i64)>", re.sub(r"\{.*\}|array<[^>]*>", "", line))
    ]
    products = [line for line in operations if "dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)

    def longest_loops(jaxpr):
        for eqn in jaxpr.eqns:
            assert eqn.primitive.name != "while"
            yield eqn.params.get("length", 0)
            for inner in jax.extend.core.jaxprs_in_params(eqn.params):
                yield from longest_loops(inner)

    # Loops step through blocks or axes, and none through the 2**17 points.
    assert max(longest_loops(jax.make_jaxpr(main_paths)(key, np.ones(50, np.float32)).jaxpr)) <= 50


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize(("case", "gigabytes"), [("gradient", 1), ("widest", 2)])
def test_peak_memory(case, gigabytes):
    assert float(python(ROOT / "scripts" / "benchmark_scaling.py", case).stdout.split()[-1]) < 1000 * gigabytes


@pytest.mark.parametrize("devices", [None, 4])
def test_derivatives_take_smaller_blocks_and_agree(devices, key):
    rule, a = cn.Rule(cn.sobol(40, 11), cn.kuperberg_nodes(3)), 1 / np.arange(1.0, 41.0) ** 2
    mesh = devices and jax.make_mesh((devices,), ("replicates",))

    def integral(s, block_size=None):
        def f(x):
            return jnp.exp(x @ (s * a))

        return cn.integrate(f, rule, key=key, mesh=mesh, block_size=block_size).value

    def second(block_size):
        return jax.vmap(jax.hessian(lambda s: integral(s, block_size)))(np.array([0.5, 1.0]))

    np.testing.assert_allclose(jax.jit(second, static_argnums=0)(None), second(2**11), rtol=1e-13)
