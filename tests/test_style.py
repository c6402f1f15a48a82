"""Rules of style that ruff does not have, checked on the syntax tree of the whole package."""

import ast
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# Each tuned number of the search is one more thing to understand and to calibrate. A new one must displace an old.
MOST_CONSTANTS_IN_ADAPT = 160

ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.LShift, ast.RShift)

# These give a Python bool whatever their operands. The other comparisons may give a mask, which is fine as a factor.
SCALAR_COMPARISONS = (ast.Is, ast.IsNot, ast.In, ast.NotIn)


@cache
def parsed(folder):
    """The syntax tree of each module in a folder, by its path."""
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths, f"{folder} has no modules."
    return {path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8")) for path in paths}


def snippet(source):
    return {"a.py": ast.parse(source)}


def calls(node, *names):
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names


def assignments(scope):
    """The assignments of a module or a class, with those under an ``if`` or a ``try``."""
    for node in ast.iter_child_nodes(scope):
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            yield node
        elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield from assignments(node)


def holds_a_number(value):
    return any(isinstance(node, ast.Constant) and type(node.value) in (int, float, complex) for node in ast.walk(value))


def numeric_names(target, value):
    """The names in ``target`` whose part of ``value`` has a number written in it."""
    if isinstance(target, ast.Name):
        return [target.id] if holds_a_number(value) else []
    if not isinstance(target, ast.Tuple | ast.List):
        return []
    written_out = isinstance(value, ast.Tuple | ast.List) and len(value.elts) == len(target.elts)
    parts = value.elts if written_out else [value] * len(target.elts)
    return [name for pair in zip(target.elts, parts, strict=True) for name in numeric_names(*pair)]


def constants(scope):
    """The line and the name of each numeric constant. A tuple or a table under one name counts once."""
    for node in assignments(scope):
        for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
            for name in numeric_names(target, node.value):
                yield node.lineno, name


def module_constants(modules):
    return [f"{path}:{line}: {name}" for path, tree in modules.items() for line, name in constants(tree)]


def constants_sharing_a_line(modules):
    names = defaultdict(list)
    for path, tree in modules.items():
        for scope in ast.walk(tree):
            if isinstance(scope, ast.Module | ast.ClassDef):
                for line, name in constants(scope):
                    names[f"{path}:{line}"].append(name)
    return [f"{place}: {', '.join(bound)}" for place, bound in names.items() if len(bound) > 1]


def classes_sharing_a_name(modules):
    places = defaultdict(list)
    for path, tree in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(f"{path}:{node.lineno}")
    return [f"{name}: {', '.join(found)}" for name, found in places.items() if len(found) > 1]


def is_boolean(node):
    """Whether the syntax alone shows that ``node`` is a Python bool."""
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not)
    if isinstance(node, ast.Compare):
        return any(isinstance(op, SCALAR_COMPARISONS) for op in node.ops)
    if isinstance(node, ast.BoolOp):
        return all(is_boolean(value) or isinstance(value, ast.Compare) for value in node.values)
    return calls(node, "bool", "any", "all")


def is_sequence_literal(node):
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str | bytes)
    return isinstance(node, ast.JoinedStr | ast.List | ast.ListComp | ast.Tuple)


def computes_with_a_boolean(node):
    if not (isinstance(node, ast.BinOp | ast.AugAssign) and isinstance(node.op, ARITHMETIC)):
        return False
    operands = (node.left, node.right) if isinstance(node, ast.BinOp) else (node.target, node.value)
    if any(map(is_boolean, operands)):
        return True
    repeats = isinstance(node.op, ast.Mult) and any(map(is_sequence_literal, operands))
    return repeats and any(isinstance(operand, ast.Compare) for operand in operands)


def booleans_as_arithmetic(modules):
    return [
        f"{path}:{node.lineno}: {ast.unparse(node)}"
        for path, tree in modules.items()
        for node in ast.walk(tree)
        if computes_with_a_boolean(node)
    ]


def refuse(found, advice):
    if found:
        pytest.fail("\n".join([advice, *found]), pytrace=False)


def refuse_more_than(most, found):
    if len(found) > most:
        refuse(found, f"There are {len(found)} numeric constants, and at most {most} are allowed:")


def test_each_constant_has_its_own_line():
    refuse(constants_sharing_a_line(parsed("cubnet_jax")), "Give each of these a line, a name and a reason:")


def test_a_class_name_has_one_meaning():
    refuse(classes_sharing_a_name(parsed("cubnet_jax")), "Give these classes names that tell them apart:")


def test_no_boolean_is_used_as_a_number():
    refuse(booleans_as_arithmetic(parsed("cubnet_jax")), "Write these with a conditional expression or an if:")


def test_the_search_has_few_constants():
    refuse_more_than(MOST_CONSTANTS_IN_ADAPT, module_constants(parsed("cubnet_jax/_adapt")))


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("A, B = 1, 2", ["a.py:1: A, B"]),
        ("A, B = -0.5, 2**10", ["a.py:1: A, B"]),
        ("A = B = 1", ["a.py:1: A, B"]),
        ("A = 1; B = 2", ["a.py:1: A, B"]),
        ("A, B = range(2)", ["a.py:1: A, B"]),
        ("if x:\n    A, B = 1, 2", ["a.py:2: A, B"]),
        ("class C:\n    a, b = 1, 2", ["a.py:2: a, b"]),
        ("A = 1\nB: int = 2", []),
        ("ORDERS = (1, 2)", []),
        ("A, B = 'a', True", []),
        ("def f():\n    a, b = 1, 2", []),
    ],
)
def test_constants_that_share_a_line_are_found(source, found):
    assert constants_sharing_a_line(snippet(source)) == found


def test_classes_that_share_a_name_are_found():
    modules = {"a.py": ast.parse("class Plan: ...\nclass Net: ..."), "b.py": ast.parse("def f():\n class _Plan: ...")}
    assert classes_sharing_a_name(modules) == ["Plan: a.py:1, b.py:2"]


@pytest.mark.parametrize(
    "source",
    [
        "x * bool(y)",
        "1 + (not y)",
        "x - (y is None)",
        "x >> (y is not None)",
        "x << (y in z)",
        "x * any(y)",
        "all(y) + x",
        "x * (y is None or not z)",
        "x * (y > 0 and z > 0)",
        "x += not y",
        "'s' * (n > 1)",
        "f'{x}' * (n > 1)",
        "(n == 1) * [x]",
        "(x,) * (n > 1)",
    ],
)
def test_a_boolean_used_as_a_number_is_found(source):
    assert booleans_as_arithmetic(snippet(source)) == [f"a.py:1: {source}"]


@pytest.mark.parametrize(
    "source", ["x * (y > 0)", "x * y.any(0)", "sum(y is None for y in z) + 1", "x * (y or 1)", "[x] * n", "x | bool(y)"]
)
def test_masks_counts_and_defaults_are_allowed(source):
    assert booleans_as_arithmetic(snippet(source)) == []


def test_constants_are_counted_and_limited():
    found = module_constants(snippet("A, B = 1, 2.0\nC = np.arange(3)\nD = 'd'\nclass E:\n e = 1\ndef f():\n g = 1"))
    assert found == ["a.py:1: A", "a.py:1: B", "a.py:2: C"]
    refuse_more_than(3, found)
    with pytest.raises(pytest.fail.Exception, match=r"a\.py:2: C"):
        refuse_more_than(2, found)
