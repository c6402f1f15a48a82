"""A proposer is one class that knows nothing of the rest."""

import ast
import re

import jax.numpy as jnp
import pytest
from support import ROOT

import cubnet_jax as cn
from cubnet_jax._adapt import schedule
from cubnet_jax._maps.kinds import KINDS


def odd_but_for_a_constant(x):
    return 1 + (x[0] - 0.5) * jnp.sin(300 * x[1:].sum())


def test_the_example_of_the_manual_wins_once_it_is_registered(monkeypatch, key):
    (example,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text(), re.DOTALL)
    options = {"key": key, "rtol": 1e-10, "max_evaluations": 2**14}
    with pytest.warns(cn.IntegrationWarning, match="budget"):
        cn.quad(odd_but_for_a_constant, 12, **options)

    exec(example, names := {"__name__": "example"})
    monkeypatch.setattr(schedule, "PROPOSERS", [names["Reflections"], *schedule.PROPOSERS])
    result = cn.quad(odd_but_for_a_constant, 12, **options)
    assert "a reflection" in result.rule.tuning.choice
    assert abs(result.value - 1) <= result.error < 1e-10
    assert cn.integrate(odd_but_for_a_constant, result.rule, key=key).error < 1e-10


def test_only_proposers_and_storage_name_a_concrete_map():
    concrete, naming = {kind.__name__ for kind in KINDS.values()}, set()
    for path in (ROOT / "cubnet_jax").rglob("*.py"):
        imports = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom))
        if any(alias.name in concrete for node in imports if node.level for alias in node.names):
            naming.add(path.relative_to(ROOT / "cubnet_jax").as_posix())
    # The compiled loop learns a rotation. Released pickles look for one map in the file of another.
    assert {name for name in naming if not name.startswith("_adapt/proposers/")} == {
        "_engine/storage.py",
        "_loop/rules.py",
        "_maps/kinds.py",
        "_maps/axes.py",
    }
