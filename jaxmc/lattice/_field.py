"""A Markov random field on any graph, in colour classes: sites of which no two share an edge."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._backend import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import POSITIVE, Constraint, as_array, as_floats, concrete, require
from jaxmc._core.settings import allow_transfers_and_infs
from jaxmc._core.types import Numbers
from jaxmc._variates.counts import draw_randint
from jaxmc.lattice._model import SpinModel
from jaxmc.mcmc import accept_test

_ENERGY = Constraint("a number, or inf to forbid a state", lambda x: x > -np.inf)
_MOST_SITES = 2**26  # which take minutes and gigabytes to colour


def as_edges(edges: Any) -> np.ndarray:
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
    require((array >= 0) & (array < _MOST_SITES), "edges", array, "site numbers from 0, below 2^26")
    require(array[:, 0] != array[:, 1], "edges", array[:, 0], "between two different sites")
    return array.astype(np.int32)


class Classes(NamedTuple):
    """A row for each colour. Padding points past the end, where a scatter drops it.

    Each edge appears twice, as a link into either end. Link `e` enters the first site of edge `e`,
    and link `edges + e` the second. It comes from the site `neighbour` to the class's `slot`.
    """

    sites: Any
    link: Any
    neighbour: Any
    slot: Any

    @classmethod
    def of(cls, edges: np.ndarray, size: int) -> Self:
        entered, left = edges.T.ravel(), edges[:, ::-1].T.ravel()
        colours = _greedy_colours(entered, left, size)
        sites, slots = _grouped(colours, colours.max() + 1)
        links, _ = _grouped(colours[entered], len(sites))
        return cls(sites, links, np.append(left, 0)[links], np.append(slots[entered], size)[links])


def _greedy_colours(entered: np.ndarray, left: np.ndarray, size: int) -> np.ndarray:
    """The least colour that no neighbour has. Breadth first, a bipartite graph needs only two."""
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for site, neighbour in zip(entered.tolist(), left.tolist(), strict=True):
        neighbours[site].append(neighbour)
    colours = [-1] * size
    for root in range(size):
        queue = [root]
        for site in queue:
            if colours[site] < 0:
                taken = {colours[other] for other in neighbours[site]}
                colours[site] = min(set(range(len(taken) + 1)) - taken)
                queue += neighbours[site]
    return np.array(colours)


def _grouped(labels: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """A padded row of the indices with each label, and each index's place in its row."""
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels, minlength=groups)
    places = np.empty(len(labels), np.int32)
    places[order] = np.arange(len(labels)) - np.repeat(np.cumsum(counts) - counts, counts)
    rows = np.full((groups, counts.max()), len(labels), np.int32)
    rows[labels, places] = np.arange(len(labels))
    return rows, places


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
    _classes: Classes

    @allow_transfers_and_infs()
    def __init__(
        self,
        edges: Numbers,
        pairwise: Numbers,
        temperature: Numbers = 1.0,
        *,
        unary: Numbers | None = None,
    ) -> None:
        pairs, tables = as_edges(edges), as_floats("pairwise", pairwise)
        k = tables.shape[-1] if tables.ndim else 0
        if k < 2 or tables.shape not in ((k, k), (len(pairs), k, k)):
            raise ValueError(
                f"`pairwise` must have the shape (k, k) or ({len(pairs)}, k, k), for k ≥ 2 states; "
                f"got {tables.shape}."
            )
        rows = as_floats("unary", np.zeros(k, tables.dtype) if unary is None else unary)
        if rows.ndim not in (1, 2) or rows.shape[-1] != k:
            raise ValueError(
                f"`unary` must have the shape ({k},) or (sites, {k}); got {rows.shape}."
            )
        size = len(rows) if rows.ndim == 2 else int(pairs.max()) + 1
        require(pairs < size, "edges", pairs, f"below the number of rows of `unary`, {size}")
        _ENERGY.check("pairwise", tables)
        _ENERGY.check("unary", rows)
        self.temperature = jnp.asarray(POSITIVE.checked("temperature", temperature))
        self.shape, self._classes = (size,), jax.tree.map(jnp.asarray, Classes.of(pairs, size))
        self.edges, self.pairwise, self.unary = map(jnp.asarray, (pairs, tables, rows))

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
        (pairwise, unary), index = self._tables(), states.astype(int)
        first, second = (index[..., end] for end in self.edges.T)
        bonds = pairwise[jnp.arange(len(pairwise)), first, second]
        return bonds.sum(-1) + self._or_nan(unary[jnp.arange(len(unary)), index], states).sum(-1)

    def _magnetization(self, states: Array) -> Array:
        k, (size,) = len(self._states), self.shape
        held = (states[..., None] == jnp.arange(k)).astype(float)
        commonest = self._or_nan(held, states[..., None]).sum(-2).max(-1)
        return (k * commonest - size) / ((k - 1) * size)

    def _sweep(self, bits: Bits, states: Array, coldness: Array, move: str) -> Array:
        pairwise, unary = self._tables()
        # The energy of a link, by [own state, link, neighbour's state].
        links = jnp.concatenate([pairwise, pairwise.swapaxes(1, 2)]).swapaxes(0, 1)
        k, own = len(links), jnp.arange(len(links)).reshape(-1, 1, 1, 1)
        choose = _heat_bath if move == "heat-bath" else _metropolis

        def update(states: Array, row: tuple[Array, Classes]) -> tuple[Array, None]:
            colour, members = row
            old, around = (states[:, i].astype(int) for i in (members.sites, members.neighbour))
            # The energy of each state of each member: [state, copy, member, chain].
            energies = jnp.broadcast_to(unary.T[:, None, members.sites, None], (k, *old.shape))
            bonds = links[own, members.link[:, None], around]
            energies = energies.at[:, :, members.slot].add(bonds, mode="drop")
            at_members = bits.fork(colour).elements(old.shape[:2], leading=True)
            new = choose(at_members, coldness * (energies.min(0) - energies), old)
            return states.at[:, members.sites].set(new.astype(states.dtype), mode="drop"), None

        return loops.scan(update, states, (jnp.arange(len(self._classes.sites)), self._classes))[0]


def _heat_bath(bits: Bits, logits: Array, old: Array) -> Array:
    """Inversion. A forbidden state adds exactly nothing to the sum, so it is never drawn."""
    zero, weights = jnp.zeros_like(logits[0]), jnp.exp(logits)
    total, partial = loops.scan(lambda total, x: (total + x, total + x), zero, weights)
    return jnp.sum(partial < bits.uniform(logits.dtype) * total, 0)


def _metropolis(bits: Bits, logits: Array, old: Array) -> Array:
    """The state offered may be the old one, so that a whole class cannot cycle in step."""
    new = draw_randint(bits.fork("offer"), jnp.int32(0), jnp.int32(len(logits)))
    after, before = (jnp.take_along_axis(logits, x[None], 0)[0] for x in (new, old))
    return jnp.where(accept_test(bits, after - before).accepted, new, old)
