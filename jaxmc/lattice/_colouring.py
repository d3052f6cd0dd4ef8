"""Colouring a graph on the host, so that no edge joins two sites of one colour.

Sites are visited breadth first, and each takes the least colour that none of its neighbours has.
That needs at most one colour more than the greatest degree, and only two for a bipartite graph.
"""

import collections
from typing import Any, NamedTuple

import numpy as np

_UNCOLOURED = -1


class ColourClasses(NamedTuple):
    """Arrays with a row for each colour. Padding points past the end, where a scatter drops it.

    Each edge appears twice, as a link into either end. Link `e` enters the first site of edge `e`,
    and link `edges + e` the second.

    Attributes:
        sites: those of the colour.
        link: the links that enter them.
        neighbour: the site that each of those links comes from.
        slot: the place in `sites` of the site that it enters.
    """

    sites: Any
    link: Any
    neighbour: Any
    slot: Any


def colour_graph(edges: np.ndarray, size: int) -> ColourClasses:
    """The classes of the sites 0 to `size` - 1, which these pairs join."""
    heads = edges.T.ravel()  # the site that each link enters
    tails = edges[:, ::-1].T.ravel()
    colours = _greedy_colours(heads, tails, size)
    count = colours.max() + 1
    sites, slots = _group_by_label(colours, count)
    links, _ = _group_by_label(colours[heads], count)
    # The entries that are appended here are those that the padding of `links` reads.
    return ColourClasses(
        sites=sites,
        link=links,
        neighbour=np.append(tails, 0)[links],
        slot=np.append(slots[heads], size)[links],
    )


def _greedy_colours(heads: np.ndarray, tails: np.ndarray, size: int) -> np.ndarray:
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for site, neighbour in zip(heads.tolist(), tails.tolist(), strict=True):
        neighbours[site].append(neighbour)

    colours = [_UNCOLOURED] * size
    for root in range(size):
        queue = collections.deque([root])
        while queue:
            site = queue.popleft()
            if colours[site] != _UNCOLOURED:
                continue
            taken = {colours[neighbour] for neighbour in neighbours[site]}
            colour = 0
            while colour in taken:
                colour += 1
            colours[site] = colour
            queue.extend(neighbours[site])
    return np.array(colours)


def _group_by_label(labels: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """A padded row of the indices with each label, and each index's place in its row."""
    indices = np.arange(len(labels))
    counts = np.bincount(labels, minlength=groups)
    # Once sorted, an index's place is its distance from the start of its label's run.
    starts = np.cumsum(counts) - counts
    places = np.empty(len(labels), np.int32)
    places[np.argsort(labels, kind="stable")] = indices - np.repeat(starts, counts)

    rows = np.full((groups, counts.max()), len(labels), np.int32)
    rows[labels, places] = indices
    return rows, places
