"""The form in which the past of some classes is recorded."""

from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

Fields = dict[str, Any]

_NOTHING: Mapping[str, Any] = MappingProxyType({})


class History(NamedTuple):
    """How some classes differ from what a release pickled or saved. A row is never removed.

    All but `moved` go by today's name of a class, and hold for its subclasses too. A pickled
    `NamedTuple` goes by position, so its fields may be renamed freely.

    Attributes:
        moved: from the path under `jaxmc` that a pickle names, to today's.
        renamed_fields: from a pickled name of a field, to today's.
        added_fields: the value for a field that a pickle may lack.
        converters: today's fields from a pickle's, for any other change. They run last, on the
            pickles of every release.
        saved_names: what a checkpoint calls each field, in order. A name never changes, and a new
            field appends one.
    """

    moved: Mapping[str, str] = _NOTHING
    renamed_fields: Mapping[str, Mapping[str, str]] = _NOTHING
    added_fields: Mapping[str, Fields] = _NOTHING
    converters: Mapping[str, Callable[[Fields], Fields]] = _NOTHING
    saved_names: Mapping[str, tuple[str, ...]] = _NOTHING


def lineage(kind: type) -> Iterator[str]:
    """The names of the classes of jaxmc that `kind` is or derives from, nearest first."""
    for base in kind.__mro__:
        if base.__module__.startswith("jaxmc."):
            yield base.__name__
