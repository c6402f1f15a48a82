"""Brute force and other independent references."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import cubnet_jax as cn

ROOT = Path(__file__).resolve().parents[1]


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def random_net(seed, dim, rows, m):
    """Odd seeds give sparse matrices, most of them singular."""
    return cn.DigitalNet.from_matrices(np.random.default_rng(seed).random((dim, rows, m)) < (0.25 if seed % 2 else 0.5))


def brute_points(net, indices=None):
    """The definition: digits C_j n + shift_j."""
    indices = range(2**net.m) if indices is None else indices
    bits = np.array([[n >> c & 1 for c in range(net.m)] for n in indices], int).reshape(len(indices), net.m)
    matrices = np.pad(np.asarray(net.matrices()), ((0, 0), (0, 64 - net.rows), (0, 0)))
    digits = (np.einsum("jrc,nc->njr", matrices, bits) + np.asarray(net.shift())) % 2
    return digits[..., :53] @ 0.5 ** np.arange(1, 54)


def box_counts(x, digits):
    """Points in each box with the given number of digits in each coordinate."""
    sides = 2 ** np.array(digits)
    cells = np.ravel_multi_index(tuple((np.asarray(x) * sides).astype(int).T), sides)
    return np.bincount(cells, minlength=sides.prod())


def same_net(a, b):
    """Equal but for rows of zeros."""
    padded = [np.pad(np.asarray(net.matrices()), ((0, 0), (0, 64 - net.rows), (0, 0))) for net in (a, b)]
    return np.array_equal(*padded) and np.array_equal(a.shift(), b.shift())


def python(*arguments, check=True):
    """Run a fresh interpreter, with JAX's defaults."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, env=env, timeout=600)
    assert done.returncode == 0 or not check, done.stderr
    return done
