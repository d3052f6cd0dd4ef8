"""The base of every distribution, kernel and result."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp

from jaxmc._compat.pickles import upgraded_fields
from jaxmc._core.types import Tree


class Static:
    """Any value as a cache key: equal by value if it can be hashed, and otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value  # which also keeps its identity from being reused
        try:
            self._hash = hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._hash = id(value)
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._hash == other._hash and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


@dataclasses.dataclass(frozen=True)
class Metadata:
    """A static field that no computation reads. All are equal, so none causes a compilation."""

    held: Any = dataclasses.field(compare=False)


class Pytree:
    """An immutable pytree whose fields are the annotated attributes of the class.

    Each field is assigned once, in `__init__`, which by default takes them by name, or in order
    with a base's first. The fields named in `_static` go in the tree's structure: shapes, names,
    options and functions. The others are subtrees. Unflattening skips `__init__`, so its checks
    never meet the placeholders that JAX puts in a tree.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    _fields: ClassVar[tuple[str, ...]] = ()
    _dynamic: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        fields: list[str] = []
        static: list[str] = []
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

    def __init__(self, *values: Any, **named: Any) -> None:
        if not values and not named:  # a subclass that sets its fields itself
            return
        fields = dict(zip(self._fields, values, strict=False)) | named
        if fields.keys() != set(self._fields) or len(values) + len(named) != len(fields):
            raise TypeError(f"{type(self).__name__} takes each of {self._fields} once.")
        vars(self).update((name, fields[name]) for name in self._fields)

    def _flatten(self) -> tuple[list[Any], tuple[Static, ...]]:
        values = vars(self)
        static = tuple(Static(values[name]) for name in self._static)
        return [values[name] for name in self._dynamic], static

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Static, ...]]:
        children, static = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, self._child_names(static))
        return list(zip(keys, children, strict=True)), static

    def _child_names(self, static: tuple[Static, ...]) -> Iterable[str]:
        return self._dynamic

    @classmethod
    def _unflatten(cls, static: tuple[Static, ...], children: Any) -> Any:
        instance = object.__new__(cls)
        vars(instance).update(zip(cls._dynamic, children, strict=True))
        vars(instance).update(zip(cls._static, (x.value for x in static), strict=True))
        return instance

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(upgraded_fields(type(self), fields))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) or not self._is_field(name):
            raise AttributeError(
                f"{type(self).__name__} is immutable, so `{name}` cannot be set. Build a new one."
            )
        vars(self)[name] = value

    def _is_field(self, name: str) -> bool:
        return name in self._fields

    def __repr__(self) -> str:
        names = dict.fromkeys([*self._fields, *vars(self)])
        public = [name for name in names if not name.startswith("_")]
        shown = [f"{name}={vars(self).get(name)}" for name in public]
        return f"{type(self).__name__}({', '.join(shown)})"


class Extensible(Pytree):
    """A `Pytree` that users subclass. Their classes need not declare fields, or sort them.

    A value of theirs that holds no array and no float, such as a size or a function, is static.
    """

    _is_ours: ClassVar[bool] = True  # whether the class declares all its fields, as jaxmc's do

    def __init_subclass__(cls) -> None:
        cls._is_ours = cls.__module__.startswith("jaxmc.")
        super().__init_subclass__()

    def _flatten(self) -> tuple[list[Any], tuple[Static, ...]]:
        if self._is_ours:
            return super()._flatten()
        values = vars(self)
        # A copy keeps the layout of its original, whatever JAX has put in its leaves.
        layout = values.get("_layout") or self._sort_fields()
        children = [values[name] for name, is_static in layout if not is_static]
        static = [Static(values[name]) for name, is_static in layout if is_static]
        return children, (Static(layout), *static)

    def _sort_fields(self) -> tuple[tuple[str, bool], ...]:
        """The name of each field, and whether it is static."""
        layout = []
        for name, value in vars(self).items():
            holds_arrays = any(map(_is_traceable, jax.tree.leaves(value)))
            layout.append((name, name in self._static or not holds_arrays))
        return tuple(layout)

    def _child_names(self, static: tuple[Static, ...]) -> Iterable[str]:
        if self._is_ours:
            return self._dynamic
        layout = static[0].value
        return [name for name, is_static in layout if not is_static]

    @classmethod
    def _unflatten(cls, static: tuple[Static, ...], children: Any) -> Any:
        if cls._is_ours:
            return super()._unflatten(static, children)
        layout, *constants = (x.value for x in static)
        remaining_constants = iter(constants)
        remaining_children = iter(children)
        fields = {}
        for name, is_static in layout:
            fields[name] = next(remaining_constants if is_static else remaining_children)
        return replace(object.__new__(cls), **fields, _layout=layout)

    def _is_field(self, name: str) -> bool:
        # A user's `__init__` may assign any name. A copy that JAX has made is complete.
        is_open = not self._is_ours and "_layout" not in vars(self)
        return is_open or name in self._fields

    def _bound(self, args: Any, kwargs: Any) -> dict[str, tuple[Any, Any]]:
        """The value and the annotation of each field, for a class with no `__init__`."""
        fields = {}
        for base in reversed(type(self).__mro__):
            for name, annotation in inspect.get_annotations(base).items():
                if name in self._fields:
                    fields[name] = inspect.Parameter(
                        name,
                        inspect.Parameter.POSITIONAL_OR_KEYWORD,
                        default=vars(base).get(name, inspect.Parameter.empty),
                        annotation=annotation,
                    )
        try:
            bound = inspect.Signature(list(fields.values())).bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}({', '.join(fields)}): {error}.") from None
        bound.apply_defaults()
        return {name: (x, fields[name].annotation) for name, x in bound.arguments.items()}


def _is_traceable(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and not isinstance(leaf, type))


if TYPE_CHECKING:
    overridable = property
else:

    class overridable:
        """A property that gives way to an attribute which a subclass sets in `__init__`."""

        def __init__(self, fget: Callable[[Any], Any]) -> None:
            self.fget = fget
            self.__doc__ = fget.__doc__

        def __get__(self, instance: Any, owner: type) -> Any:
            return self if instance is None else self.fget(instance)


class StaticWrapper(Pytree):
    """A function or an object that is no pytree, held so that its owner can cross `jit`."""

    held: Any
    _static = ("held",)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.held(*args, **kwargs)

    def __repr__(self) -> str:
        return getattr(self.held, "__name__", repr(self.held))


def as_pytree(value: Any) -> Any:
    """`value` as a pytree of arrays. One that is a pytree already keeps its leaves."""
    return StaticWrapper(value) if jax.tree_util.all_leaves([value]) else value


def replace(tree: Any, **changes: Any) -> Any:
    """A copy of a `Pytree` with some fields changed, and no checks run."""
    copy = object.__new__(type(tree))
    vars(copy).update(vars(tree), **changes)
    return copy


def select(flags: Any, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` on each leaf of two trees."""
    return jax.tree.map(lambda a, b: jnp.where(flags, a, b), yes, no)
