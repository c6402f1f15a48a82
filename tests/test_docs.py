"""Every example in the docstrings, the README and docs/ runs."""

import doctest
import importlib
import json
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from support import ROOT

import cubnet_jax as cn

MODULES = [importlib.import_module(found.name) for found in pkgutil.walk_packages(cn.__path__, "cubnet_jax.")]
DOCTESTS = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"README", "inside-jax", "recipes"}


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    pyplot.close("all")


@pytest.mark.compiles_much
@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_docstring(test):
    test.globs = {"cn": cn, "jax": jax, "jnp": jnp, "np": np}
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.compiles_much
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES)) for page in PAGES]
)
def test_page(page):
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [name for module in (cn, cn.diagnostics, cn.analysis, cn.plot) for name in module.__all__]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_is_stored_with_clean_outputs(path):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    text = "".join(line for cell in cells for output in cell["outputs"] for line in output.get("text", ()))
    assert not re.search(r"Warning|/\w+/\w+", text)
