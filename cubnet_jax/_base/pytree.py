"""A base for immutable pytrees whose constructors check their input."""

from typing import Any, ClassVar, Self

import jax


class Pytree:
    """Registers each subclass with JAX.

    JAX rebuilds pytrees from tracers, stacked arrays and placeholders, none of which would pass a
    constructor's checks, so rebuilding goes around ``__init__``.
    """

    _leaves: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(self: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            leaves, static = flatten_quickly(self)
            return list(zip(map(jax.tree_util.GetAttrKey, cls._leaves), leaves, strict=True)), static

        def flatten_quickly(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            stored = vars(self)  # A property may stand in front of a static field.
            static = tuple(stored[name] if name in stored else getattr(self, name) for name in cls._static)
            return [getattr(self, name) for name in cls._leaves], static

        def unflatten(static: tuple[Any, ...], leaves: Any) -> Any:
            # A stored structure may predate the last fields, which then keep their defaults in the class.
            return cls._build(
                **dict(zip(cls._leaves, leaves, strict=False)), **dict(zip(cls._static, static, strict=False))
            )

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten, flatten_quickly)

    @classmethod
    def _build(cls, **fields: Any) -> Self:
        self = object.__new__(cls)
        self._set(**fields)
        return self

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _replace(self, **fields: Any) -> Self:
        return self._build(**(vars(self) | fields))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable, so {name} cannot be set. Build a new one.")
