"""A graph's sites in colour classes: sets of which no two members share an edge."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxmc._core.checks import as_array, concrete, require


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
    require(array >= 0, "edges", array, "site numbers from 0")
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
