"""How the plain functions of this package see a law.

Every law, built in or a user's, writes the public hooks of `Distribution`. Nothing calls a hook
directly: it goes through a guard, which supplies the values beyond the support (`_guards.py`).

A law may also offer these refinements. Each gives what would otherwise be derived from a hook, but
faster or more exactly, so it lapses in a subclass that overrides that hook.

    _draw(bits)                               a draw at each address, without inverting uniforms
    _entropy()                                a closed form, in place of quadrature
    _plain_tails(x)                           both tails at any x, without their logs
    _quantile_of_logs(log_lower, log_upper)   the quantile, also where a tail underflows
    _tail_rule()                              the quadrature of a discrete law of floats
"""

import enum
import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxmc._core.types import Shape, Tree

Hook = TypeVar("Hook", bound=Callable[..., Any])

_HOOK_ARGUMENTS = {
    "log_density": ("x",),
    "log_tails": ("x",),
    "quantile": ("lower", "upper"),
    "from_uniforms": ("lower", "upper"),
}
# For each refinement, the hooks that it stands in for.
_REFINED_HOOKS = {
    "_draw": ("quantile", "from_uniforms"),
    "_entropy": ("log_density",),
    "_plain_tails": ("log_tails",),
    "_quantile_of_logs": ("quantile",),
    "_tail_rule": (),
}


class Law(Protocol):
    """What those functions read. `Distribution` documents each member."""

    @property
    def support(self) -> tuple[Tree, Tree]: ...
    @property
    def event_shape(self) -> Shape: ...
    @property
    def batch_shape(self) -> Shape: ...
    @property
    def uniforms_shape(self) -> Shape | None: ...
    @property
    def discrete(self) -> bool: ...
    @property
    def valid(self) -> Any: ...

    def log_density(self, x: Tree, /) -> Array: ...
    def log_tails(self, x: Array, /) -> tuple[Array, Array]: ...
    def quantile(self, lower: Array, upper: Array, /) -> Array: ...
    def from_uniforms(self, lower: Array, upper: Array, /) -> Tree: ...
    def moments(self) -> tuple[Tree, Tree]: ...

    @property
    def _dtype(self) -> Any: ...
    @property
    def _has_tails(self) -> bool: ...
    @property
    def _is_integer(self) -> bool: ...
    @property
    def _has_atoms(self) -> bool: ...
    @property
    def _is_circular(self) -> bool: ...
    @property
    def _draws_in_stages(self) -> bool: ...

    def _is_atom(self, x: Tree, /) -> Array: ...
    def _score(self, x: Tree, /) -> Array | None: ...
    def _nan_if_invalid(self, draws: Tree, /) -> Tree: ...


class HookKind(enum.Enum):
    """What a hook promises. The mark is on the function, so an override does not inherit it."""

    PLAIN = enum.auto()  # a formula for the inside of the support
    BRANCHING = enum.auto()
    FINITE_SLOPES = enum.auto()
    UNGUARDED = enum.auto()
    DEFAULT = enum.auto()


def branching(hook: Hook) -> Hook:
    """Mark a `log_density` or `log_tails` that chooses among formulas with `where`.

    The formulas not chosen may be NaN, so the guard differentiates it in forward mode. All the
    law's parameters must be numbers, and `log_tails` must give both tails exactly.
    """
    return _mark(hook, HookKind.BRANCHING)


def finite_slopes(hook: Hook) -> Hook:
    """Mark a scalar `log_density` whose derivatives are finite off the support too.

    The guard then only masks its value, which spares a pass over the points.
    """
    return _mark(hook, HookKind.FINITE_SLOPES)


def unguarded(hook: Hook) -> Hook:
    """Mark a hook, or `_quantile_of_logs`, that needs no guard.

    It takes any number of values at once, on the support or off it, and its derivatives are sound.
    """
    return _mark(hook, HookKind.UNGUARDED)


def default_hook(hook: Hook) -> Hook:
    """Mark what `Distribution` supplies in place of a hook that a law has not written."""
    return _mark(hook, HookKind.DEFAULT)


def _mark(hook: Hook, kind: HookKind) -> Hook:
    vars(hook)["hook_kind"] = kind
    return hook


def hook_kind(hook: Callable[..., Any]) -> HookKind:
    return getattr(hook, "hook_kind", HookKind.PLAIN)


def is_written(hook: Callable[..., Any]) -> bool:
    """Whether the law has its own version of this hook."""
    return hook_kind(hook) is not HookKind.DEFAULT


def check_hooks(kind: type) -> None:
    """Raise if a class has given a hook's name to something that cannot be called as one."""
    for name, arguments in _HOOK_ARGUMENTS.items():
        hook = vars(kind).get(name)
        if hook is None:
            continue
        try:
            inspect.signature(hook).bind("self", *arguments)
        except TypeError:
            raise TypeError(
                f"`{kind.__name__}.{name}` is a hook of `mc.Distribution`, and must take (self, "
                f"{', '.join(arguments)}). If it is meant as something else, give it another name."
            ) from None


def refinement(law: Law, name: str) -> Callable[..., Any] | None:
    """The method `name`, unless the law has none, or a subclass has since overridden its hook."""
    for kind in type(law).__mro__:
        if name in vars(kind):
            return getattr(law, name)
        if any(hook in vars(kind) for hook in _REFINED_HOOKS[name]):
            break
    return None


def is_valid(law: Law) -> Array:
    """`law.valid` as an array."""
    return jnp.asarray(law.valid)


def not_offered(law: Law, what: str, hook: str | None = None) -> NotImplementedError:
    """The error for a call that the law cannot answer, which names the `hook` that would."""
    remedy = "Estimate with `mc.expect`"
    if hook is not None:
        remedy += f", or give the class `{hook}`"
    return NotImplementedError(f"A {type(law).__name__} does not offer {what}. {remedy}.")
