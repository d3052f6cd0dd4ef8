"""The base of every distribution, kernel and result."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp

from jaxmc._core.types import Tree

Class = TypeVar("Class", bound=type)


class Static:
    """Any value as a cache key: equal by value if it can be hashed, and otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value  # which also keeps its identity from being reused
        try:
            self._key, self._hash = (type(value), value), hash(value)
        except TypeError:
            self._key, self._hash = (type(value), id(value)), id(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._hash == other._hash and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


class Pytree:
    """An immutable pytree whose fields are the annotated attributes of the class.

    Each field is assigned once, in `__init__` (or by `dataclasses.dataclass(eq=False,
    repr=False)`). The fields named in `_static` go in the tree's structure: shapes, names,
    options and functions. The others are subtrees. Unflattening skips `__init__`, so its
    checks never meet the placeholders that JAX puts in a tree.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    _fields: ClassVar[tuple[str, ...]] = ()
    _dynamic: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        fields, static = [], []
        for base in reversed(cls.__mro__):
            annotations = inspect.get_annotations(base)
            fields += [name for name, kind in annotations.items() if "ClassVar" not in str(kind)]
            static += vars(base).get("_static", ())
        cls._fields = tuple(dict.fromkeys(fields))
        cls._static = tuple(dict.fromkeys(static))
        cls._dynamic = tuple(name for name in cls._fields if name not in static)
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def _flatten(self) -> tuple[list[Any], tuple[Static, ...]]:
        values = vars(self)
        static = tuple(Static(values[name]) for name in self._static)
        return [values[name] for name in self._dynamic], static

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Static, ...]]:
        children, static = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, self._dynamic)
        return list(zip(keys, children, strict=True)), static

    @classmethod
    def _unflatten(cls, static: tuple[Static, ...], children: Any) -> Any:
        instance = object.__new__(cls)
        vars(instance).update(zip(cls._dynamic, children, strict=True))
        vars(instance).update(zip(cls._static, (x.value for x in static), strict=True))
        return instance

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(self._upgraded(fields))

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Today's fields, from those that this or an earlier release pickled."""
        return fields

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) or name not in self._fields:
            raise AttributeError(
                f"{type(self).__name__} is immutable, so `{name}` cannot be set. Build a new one."
            )
        vars(self)[name] = value

    def __repr__(self) -> str:
        shown = (f"{name}={vars(self)[name]}" for name in self._fields if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


class Opaque(Pytree):
    """A function or an object that is no pytree, held so that its owner can cross `jit`."""

    held: Any
    _static = ("held",)

    def __init__(self, held: Any) -> None:
        self.held = held

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.held(*args, **kwargs)

    def __repr__(self) -> str:
        return getattr(self.held, "__name__", repr(self.held))

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        (held,) = fields.values()  # whatever its name was
        return {"held": held}


def as_pytree(value: Any) -> Any:
    """`value` as a pytree of arrays. One that is a pytree already keeps its leaves."""
    return Opaque(value) if jax.tree_util.all_leaves([value]) else value


def saved_as(*names: str) -> Callable[[Class], Class]:
    """Fix the spelling in checkpoints of a class's subtrees, in order, so that fields can be
    renamed. A spelling never changes.
    """

    def spelled(kind: Class) -> Class:
        kind.spellings = names  # type: ignore[attr-defined]
        return kind

    return spelled


def replace(tree: Any, **changes: Any) -> Any:
    """A copy of a `Pytree` with some fields changed, and no checks run."""
    copy = object.__new__(type(tree))
    vars(copy).update(vars(tree), **changes)
    return copy


def select(flags: Any, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` on each leaf of two trees."""
    return jax.tree.map(lambda a, b: jnp.where(flags, a, b), yes, no)
