"""Data of which some parts differ between the members of a batch, and the others are held once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import take


class Each(NamedTuple):
    """Marks a subtree whose leaves have the members along axis 0."""

    stack: Any


def each(function: Callable[..., Any], *trees: Any) -> Any:
    """``function`` for every member, as an `Each`; or just once, if nothing in ``trees`` differs between them."""
    parts, structure = jax.tree.flatten(trees, _is_each)
    stacks = [part.stack for part in parts if _is_each(part)]
    if not stacks:
        return function(*trees)

    def of_one(own: list[Any]) -> Any:
        given = iter(own)
        return function(*jax.tree.unflatten(structure, [next(given) if _is_each(part) else part for part in parts]))

    if len(jax.tree.leaves(stacks)[0]) == 1:  # Without vmap, conditionals stay what they are.
        return Each(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], of_one(jax.tree.map(lambda x: x[0], stacks))))
    return Each(jax.vmap(of_one)(stacks))


def chosen(tree: Any, members: Array) -> Any:
    """The batch of these members, which may repeat."""

    def of_part(part: Any) -> Any:
        return jax.tree.map(lambda leaf: take(leaf, members), part) if _is_each(part) else part

    return jax.tree.map(of_part, tree, is_leaf=_is_each)


def either(condition: Array, if_true: Any, if_false: Any) -> Any:
    """``where`` for whole trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def _is_each(node: Any) -> bool:
    return isinstance(node, Each)
