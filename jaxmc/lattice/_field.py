"""A Markov random field on any graph.

A sweep goes through the colour classes of `_colouring.py`. For each, it sums the energy that every
member would have in each of its states, and then draws all the members' new states at once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    POSITIVE,
    Constraint,
    as_array,
    as_floats,
    check_size,
    concrete,
    require,
)
from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.types import Numbers
from jaxmc._variates.counts import draw_randint
from jaxmc.lattice._colouring import ColourClasses, colour_graph
from jaxmc.lattice._model import SpinModel
from jaxmc.mcmc import accept_test

_ENERGY = Constraint("a number, or inf to forbid a state", lambda x: x > -np.inf)
_MOST_SITES = 2**26  # a choice: so many take minutes and gigabytes to colour


class MarkovRandomField(SpinModel):
    """Sites with states 0 to k - 1 on a graph, with density ∝ exp(-energy / temperature).

        energy = Σ pairwise[sᵢ, sⱼ] over the edges (i, j) + Σ unary[i, sᵢ]

    `edges` lists pairs of site numbers. `pairwise` is one k × k table, or one for each edge.
    `unary` is one row of k energies, or one for each site; without such rows, the last site is
    the greatest in `edges`. An energy of inf forbids a state. An array of temperatures makes an
    independent field for each.

    Args:
        edges: the graph, of shape (edges, 2).
        pairwise: the energy of each pair of states across an edge.
        temperature: a positive number, or an array of them.
        unary: the energy of each state at a site. By default it is 0.

    The Potts model has `pairwise = -jnp.eye(k)`:

    >>> triangle = mc.lattice.MarkovRandomField([(0, 1), (1, 2), (2, 0)], -jnp.eye(3))
    >>> print(triangle.energy([2, 2, 0]))
    -1.0
    """

    edges: Array
    pairwise: Array
    unary: Array
    _classes: ColourClasses

    @allow_transfers_and_infs()
    def __init__(
        self,
        edges: Numbers,
        pairwise: Numbers,
        temperature: Numbers = 1.0,
        *,
        unary: Numbers | None = None,
    ) -> None:
        pairs = _as_edges(edges)
        tables = _as_pairwise(pairwise, edges=len(pairs))
        rows = _as_unary(unary, tables)
        size = len(rows) if rows.ndim == 2 else int(pairs.max()) + 1
        require(pairs < size, "edges", pairs, f"below the number of rows of `unary`, {size}")

        self.temperature = jnp.asarray(POSITIVE.checked("temperature", temperature))
        self.shape = (size,)
        self.edges = jnp.asarray(pairs)
        self.pairwise = jnp.asarray(tables)
        self.unary = jnp.asarray(rows)
        self._classes = jax.tree.map(jnp.asarray, colour_graph(pairs, size))

    @property
    def _states(self) -> range:
        return range(self.unary.shape[-1])

    @property
    def _is_mapped(self) -> bool:
        return self.edges.ndim > 2

    @property
    def _valid(self) -> Array:
        return super()._valid & _ENERGY.holds(self.pairwise).all() & _ENERGY.holds(self.unary).all()

    def _tables(self) -> tuple[Array, Array]:
        """The energies of each edge and of each site."""
        k = len(self._states)
        pairwise = jnp.broadcast_to(self.pairwise, (len(self.edges), k, k))
        return pairwise, jnp.broadcast_to(self.unary, (*self.shape, k))

    def _energy(self, states: Array) -> Array:
        pairwise, unary = self._tables()
        index = states.astype(int)
        first_sites, second_sites = self.edges.T
        edges = jnp.arange(len(pairwise))
        edge_terms = pairwise[edges, index[..., first_sites], index[..., second_sites]]
        site_terms = self._nan_unless_states(unary[jnp.arange(len(unary)), index], states)
        return edge_terms.sum(-1) + site_terms.sum(-1)

    def _magnetization(self, states: Array) -> Array:
        k = len(self._states)
        (size,) = self.shape
        one_hot = (states[..., None] == jnp.arange(k)).astype(float)
        commonest = self._nan_unless_states(one_hot, states[..., None]).sum(-2).max(-1)
        return (k * commonest - size) / ((k - 1) * size)

    def _sweep(self, stream: Bits, states: Array, beta: Array, move: str) -> Array:
        pairwise, unary = self._tables()
        k = len(self._states)
        # Indexed by [own state, link, neighbour's state]. A link into an edge's second site reads
        # that edge's table transposed.
        link_energies = jnp.concatenate([pairwise, pairwise.swapaxes(1, 2)]).swapaxes(0, 1)
        own_states = jnp.arange(k).reshape(-1, 1, 1, 1)
        choose = _heat_bath if move == "heat-bath" else _metropolis

        def update_class(states: Array, row: tuple[Array, ColourClasses]) -> tuple[Array, None]:
            colour, members = row
            old = states[:, members.sites].astype(int)
            neighbours = states[:, members.neighbour].astype(int)
            # The energy of each state of each member: [state, copy, member, chain].
            energies = jnp.broadcast_to(unary.T[:, None, members.sites, None], (k, *old.shape))
            bonds = link_energies[own_states, members.link[:, None], neighbours]
            energies = energies.at[:, :, members.slot].add(bonds, mode="drop")

            # The best state has the logit 0, so that no weight overflows.
            logits = beta * (energies.min(0) - energies)
            new = choose(stream.fork(colour).elements(old.shape[:2], leading=True), logits, old)
            return states.at[:, members.sites].set(new.astype(states.dtype), mode="drop"), None

        colours = jnp.arange(len(self._classes.sites))
        states, _ = loops.scan(update_class, states, (colours, self._classes))
        return states


def _heat_bath(stream: Bits, logits: Array, old: Array) -> Array:
    """A draw from each site's conditional law, by inversion."""

    def accumulate(total: Array, weight: Array) -> tuple[Array, Array]:
        return total + weight, total + weight

    # Summed in order, a forbidden state adds exactly nothing, and so it is never drawn.
    total, cumulative = loops.scan(accumulate, jnp.zeros_like(logits[0]), jnp.exp(logits))
    return jnp.sum(cumulative < stream.uniform(logits.dtype) * total, 0)


def _metropolis(stream: Bits, logits: Array, old: Array) -> Array:
    # The state offered may be the old one, so that a whole class cannot cycle in step.
    new = draw_randint(stream.fork("offer"), jnp.int32(0), jnp.int32(len(logits)))
    new_logit = jnp.take_along_axis(logits, new[None], 0)[0]
    old_logit = jnp.take_along_axis(logits, old[None], 0)[0]
    return jnp.where(accept_test(stream, new_logit - old_logit).accepted, new, old)


def _as_edges(edges: Numbers) -> np.ndarray:
    array = concrete(as_array("edges", edges))
    if array is None:
        raise TypeError(
            "`edges` is coloured on the host, so it cannot be traced. Pass a NumPy array, or build "
            "the model outside `jit` and pass it in."
        )
    if array.dtype.kind not in "iu" or array.shape[1:] != (2,) or not len(array):
        raise ValueError(
            f"`edges` must be pairs of site numbers, with shape (edges, 2); got {array.dtype} with "
            f"shape {array.shape}."
        )
    require(array >= 0, "edges", array, "site numbers from 0")
    check_size("A site in `edges`", int(array.max()), _MOST_SITES - 1, "Number the sites from 0.")
    require(array[:, 0] != array[:, 1], "edges", array[:, 0], "between two different sites")
    return array.astype(np.int32)


def _as_pairwise(pairwise: Numbers, *, edges: int) -> Any:
    tables = as_floats("pairwise", pairwise)
    k = tables.shape[-1] if tables.ndim else 0
    if k < 2 or tables.shape not in ((k, k), (edges, k, k)):
        raise ValueError(
            f"`pairwise` must have the shape (k, k) or ({edges}, k, k), for k ≥ 2 states; "
            f"got {tables.shape}."
        )
    _ENERGY.check("pairwise", tables)
    return tables


def _as_unary(unary: Numbers | None, tables: Any) -> Any:
    k = tables.shape[-1]
    if unary is None:
        unary = np.zeros(k, tables.dtype)
    rows = as_floats("unary", unary)
    if rows.ndim not in (1, 2) or rows.shape[-1] != k:
        raise ValueError(f"`unary` must have the shape ({k},) or (sites, {k}); got {rows.shape}.")
    _ENERGY.check("unary", rows)
    return rows
