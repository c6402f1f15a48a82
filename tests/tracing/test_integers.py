import enum

import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn
from cubnet_jax._engine.integrand import trace

X = np.array([0.25, 0.5])


class Side(enum.IntEnum):
    PUT = -1


def traced(f, *args):
    return trace(f, 2, np.dtype(jnp.zeros(()).dtype), args, None)


CASES = {
    "negative power": (lambda n: 2**-n, 3),
    "inverse": (lambda n: n**-2, 4),
    "large power": (lambda n: 10**n / 1e25, 25),
    "overflow": (lambda n: n * n * n * n / 1e24, 10**6),
    "too wide": (lambda n: n / 2.0**70, 2**70),
    "shift": (lambda n: (1 << n) / 2.0**70, 70),
    "floor and remainder": (lambda n: n // 2 + n % 4, -7),
    "method": (lambda n: n.bit_length(), 5),
    "type": (lambda n: 1.0 if isinstance(n, int) else 2.0, 5),
    "sum of comparisons": (lambda n: (n > 1) + (n > 2), 5),
    "sum of flags": (lambda flag: flag + flag, True),
    "negated flag": (lambda flag: -flag, True),
    "identity of a flag": (lambda flag: 1.0 if flag is True else 2.0, True),
    "enumeration": (lambda side: 1.0 if side is Side.PUT else 2.0, Side.PUT),
}


@pytest.mark.parametrize("name", CASES)
def test_integers_and_flags_behave_as_in_python(name, precision):
    g, n = CASES[name]
    (value,) = traced(lambda x, n: x[0] + g(n), n)(jnp.asarray(X))
    assert value == pytest.approx(X[0] + g(n), rel=1e-6)


def test_a_host_function_gets_a_python_integer():
    f = cn.from_numpy(lambda x, n: x[:, 0] + 2**-n)
    assert traced(f, 3)(X)[0] == 0.375


@pytest.mark.parametrize("f", [lambda x, n: x[0] * (2 * n + 1), lambda x, n: jnp.sin(x * n), lambda x, n: x[0] / n])
def test_plain_arithmetic_shares_compiled_code(f):
    assert traced(f, 3).traced.program == traced(f, 4).traced.program
