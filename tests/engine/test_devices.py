import contextlib
import os
import platform as machine
import re
import socket
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, python

import cubnet_jax as cn
from cubnet_jax._base import random
from cubnet_jax._engine.sums import blocks
from cubnet_jax._tracing import compiling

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
    assert "3x8x2x128x" in text
    assert "3x32x2x128x" not in text
    with jax.set_mesh(mesh):
        assert cn.integrate(jnp.sum, rule, key=key, mesh=mesh).value == pytest.approx(1.5, abs=1e-3)
        value = cn.integrate(lambda x: jnp.exp(x @ A), rule, key=key, mesh=mesh).value
        assert value == pytest.approx(np.prod(np.expm1(A) / A), abs=1e-3)


def stepped(x, a):
    return jnp.exp(x @ a) + jnp.where(x[0] > 0.3, 1.0, 0.0)


ON_A_MESH = {
    "integrate": lambda rule, **options: cn.integrate(stepped, rule, **options),
    "derivative": lambda rule, **options: cn.derivative(stepped, rule, **options),
    "quantile": lambda rule, **options: cn.quantile(stepped, rule, 0.5, **options),
    "quad": lambda rule, **options: cn.quad(lambda x, a: x @ a, 3, rtol=1e-2, **options),
}


@pytest.mark.parametrize(
    "name", ["integrate", *(pytest.param(name, marks=pytest.mark.slow) for name in list(ON_A_MESH)[1:])]
)
def test_a_mesh_takes_inputs_that_are_committed_elsewhere(name, key):
    mesh, inputs = jax.sharding.Mesh(jax.devices()[2:], ("r",)), (cn.Rule(cn.sobol(3, 4)), key, A)

    def value(rule, key, a):
        return ON_A_MESH[name](rule, key=key, args=(a,), mesh=mesh).value

    np.testing.assert_allclose(value(*jax.device_put(inputs, jax.devices()[1])), value(*inputs), rtol=1e-13)


def test_a_mesh_differentiates_in_an_argument_that_is_committed_elsewhere(key):
    mesh, rule = jax.sharding.Mesh(jax.devices()[2:], ("r",)), cn.Rule(cn.sobol(3, 6))
    slope = jax.grad(lambda a: cn.integrate(jnp.dot, rule, key=key, args=(a,), mesh=mesh).value)
    np.testing.assert_allclose(slope(jax.device_put(A, jax.devices()[1])), 0.5, atol=1e-3)


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [str(ROOT / "scripts" / "tools" / "multi_host.py"), "--m", "8", "--replicates", "5"]
    group = [sys.executable, *command, "--rtol", "1e-7", "--coordinator", address, "--processes", "2", "--process-id"]
    # Without fused multiply-adds the second process rounds differently.
    older = "--xla_cpu_max_isa=SSE4_2" if machine.machine() == "x86_64" else ""
    processes = [
        subprocess.Popen([*group, str(i)], stdout=subprocess.PIPE, text=True, env=os.environ | {"XLA_FLAGS": flags})
        for i, flags in enumerate(["", older])
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    first, second = (re.search(r"quad: value=(\S+) error=(\S+).*", output) for output in outputs)
    a = np.arange(1, 7) ** -2.0
    assert first[0] == second[0]
    assert abs(float(first[1]) - np.prod(np.expm1(a) / a)) <= float(first[2]) <= 1e-7 * float(first[1])
    outputs.append(python(*command, "--rtol", "0", "--local", "1").stdout)
    numbers = [[float(n) for n in re.findall(r"=(\S+)", output.splitlines()[-1])] for output in outputs]
    assert [row[0] for row in numbers] == [2, 2, 1]
    np.testing.assert_allclose([row[1:] for row in numbers[:2]], [numbers[2][1:]] * 2, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("kind", "current"), [("Auto", False), ("Auto", True), ("Explicit", False)])
def test_a_scan_is_differentiated_in_an_argument_on_the_mesh(kind, current, key):
    mesh = jax.make_mesh((2,), ("r",), axis_types=(getattr(jax.sharding.AxisType, kind),))
    rule = cn.Rule(cn.sobol(3, 4))

    def f(x, a):
        return jax.lax.scan(lambda y, _: (0.5 * jax.nn.softplus(a * y), None), x, length=2)[0].sum()

    placed = jax.device_put(A, jax.NamedSharding(mesh, jax.P()))
    with jax.set_mesh(mesh) if current else contextlib.nullcontext():
        found = jax.jit(jax.grad(lambda a: cn.integrate(f, rule, key=key, args=(a,), replicates=2, mesh=mesh).value))
        found = found(placed)
    # Central differences, of the same rule in NumPy.
    nets = [cn.scramble(rule.net, one) for one in random.split(key, 2)]
    x = np.concatenate([cn.points(net) for net in nets])

    def terms(a):
        return np.mean(0.5 * np.logaddexp(0, a * 0.5 * np.logaddexp(0, a * x)), 0)

    np.testing.assert_allclose(found, (terms(A + 1e-5) - terms(A - 1e-5)) / 2e-5, rtol=1e-8)


def test_the_plan_follows_the_default_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert blocks.platform(None) == "gpu"
    for device in ("cpu", jax.devices()[1]):
        with jax.default_device(device):
            assert blocks.platform(None) == "cpu"
            assert compiling._is_outermost_on_cpu()


def normal_mean(key, a):
    rule = cn.Rule(cn.sobol(50, 17))
    return cn.integrate(lambda x: jnp.exp(x @ a), rule, key=key, measure=cn.Normal()).value


def long_scan(key, a):
    def f(x):
        return jax.lax.scan(lambda y, _: (jnp.sin(a[:4] * y + x), None), x, length=5000)[0].sum()

    return cn.integrate(f, cn.Rule(cn.sobol(4, 20)), key=key).value


def over_keys(function):
    inner = jax.jit(jax.vmap(jax.jit(function), (0, None)))
    return lambda key, a: jax.vmap(inner, (0, None))(jax.random.split(key, (32, 32)), a).sum()


@pytest.mark.parametrize(
    "function",
    [over_keys(normal_mean), over_keys(jax.grad(normal_mean, 1)), jax.grad(long_scan, 1)],
    ids=["batch", "batch of gradients", "scan"],
)
def test_a_cpu_keeps_to_its_memory_budget(function, key):
    assert jax.jit(function).lower(key, np.ones(50)).compile().memory_analysis().temp_size_in_bytes < 2**30


def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    program = f"""
import jax, jax.numpy as jnp, cubnet_jax as cn
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
f, key = lambda x: jnp.exp(x[0] * x[1]), jax.random.key(0)
cn.integrate(f, cn.quad(f, 2, key=key, rtol=1e-3).rule, key=key)
"""
    first, second = (python("-c", program).stdout for _ in range(2))
    assert second.count("cache_hits") >= first.count("cache_misses") > 0
    assert "cache_misses" not in second


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(blocks, "platform", lambda mesh: "gpu")


@pytest.mark.parametrize("nodes", [None, cn.kuperberg_nodes(4)])
def test_the_accelerator_path_gives_the_same_result(nodes, request):
    rule = cn.Rule(cn.sobol(3, 9), nodes)
    expected = outcome(rule, 8)
    request.getfixturevalue("accelerator")
    np.testing.assert_allclose(outcome(rule, 8), expected, atol=1e-14)


@pytest.mark.parametrize(("stats", "budget"), [(None, 2**30), ({"bytes_limit": 2**26, "bytes_in_use": 5}, 2**24)])
def test_accelerator_blocks_fill_the_memory_budget(stats, budget, accelerator, monkeypatch, key):
    def gradient(a):
        return jax.grad(lambda a: cn.integrate(lambda x: jnp.exp(x @ a), cn.Rule(cn.sobol(50, 22)), key=key).value)(a)

    device = SimpleNamespace(process_index=0, memory_stats=lambda: stats)
    monkeypatch.setattr(jax, "local_devices", lambda backend: [device])
    used = jax.jit(gradient).lower(np.ones(50)).compile().memory_analysis().temp_size_in_bytes
    assert budget / 16 < used < budget


def test_a_mesh_plans_for_its_least_device_unless_it_spans_processes():
    def mesh(*devices):
        fakes = [SimpleNamespace(process_index=i, memory_stats=lambda n=n: {"bytes_limit": n}) for i, n in devices]
        return SimpleNamespace(devices=np.array(fakes))

    assert blocks.block_bytes(mesh((0, 2**34), (0, 2**33))) == 2**31
    assert blocks.block_bytes(mesh((0, 2**40))) == 2**33
    assert blocks.block_bytes(mesh((0, 2**34), (1, 2**34))) == 2**30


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
@pytest.mark.slow
def test_peak_memory(case, gigabytes, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "scripts"), prepend=os.pathsep)
    assert float(python("-m", "benchmarks.scaling", case).stdout.split()[-1]) < 1000 * gigabytes


@pytest.mark.parametrize("devices", [None, 4])
@pytest.mark.slow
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


def test_the_host_draws_what_the_device_draws(key):
    rule = cn.Rule(cn.sobol(3, 5), [cn.gaussian_nodes(2, weighted=True), *[cn.gaussian_nodes(3)] * 2])

    def call(key):
        result = cn.integrate(lambda z: jnp.abs(z.sum()), rule, key=key, measure=cn.Normal())
        return jnp.hstack([result.estimates, result.bias, result.error])

    np.testing.assert_allclose(call(key), jax.jit(call)(key), atol=1e-13)
