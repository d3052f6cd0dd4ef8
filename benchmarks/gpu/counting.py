"""Count the work in the text of an optimised HLO module."""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple, Self

_BOOKKEEPING = frozenset(
    [
        "after-all",
        "bitcast",
        "constant",
        "get-tuple-element",
        "opt-barrier",
        "parameter",
        "partition-id",
        "replica-id",
        "tuple",
    ]
)
_COLLECTIVES = ("all-gather", "all-reduce", "all-to-all", "collective-permute", "reduce-scatter")
_CIPHER_ROUNDS = 20
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\w*\[([\d,]*)\]")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z-]*)\(([^)]*)\)(.*)")
_REFERENCE = re.compile(r"%([\w.-]+)")


@dataclasses.dataclass(frozen=True)
class Counts:
    """The work of one device.

    A loop of known length counts once for each turn, any other loop counts once, and a conditional
    counts as its heaviest branch.
    """

    kernels: float = 0
    bytes: float = 0  # the operands and results of the kernels
    ciphers: float = 0  # calls of Threefry
    open_loops: float = 0  # of unknown length: the host waits for the device at each turn
    conditionals: float = 0  # the host waits for the device at each
    received: float = 0  # bytes from collective operations

    @property
    def waits(self) -> float:
        return self.open_loops + self.conditionals

    def __add__(self, other: Self) -> Self:
        pairs = zip(dataclasses.astuple(self), dataclasses.astuple(other), strict=True)
        return type(self)(*(a + b for a, b in pairs))

    def __mul__(self, times: float) -> Self:
        return type(self)(*(x * times for x in dataclasses.astuple(self)))


class Instruction(NamedTuple):
    name: str
    result: str  # its type
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def size(self) -> int:
        """The bytes of its result."""
        return sum(
            math.prod(map(int, filter(None, shape.split(","))))
            * (1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8)
            for kind, shape in _ARRAY.findall(self.result)
        )

    @property
    def is_exchange(self) -> bool:
        """Of a collective operation in two halves, the second gives the result."""
        return self.opcode.removesuffix("-done") in _COLLECTIVES

    @property
    def turns(self) -> int | None:
        """The length of a loop, if XLA knows it."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(known[1]) if known else None

    def callees(self, role: str) -> list[str]:
        found = re.findall(rf"\b(?:{role})=(\{{[^}}]*\}}|\S+)", self.attributes)
        return _REFERENCE.findall(" ".join(found))


Computation = dict[str, Instruction]


class Module:
    """A compiled program, from `Compiled.as_text()`."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, Computation] = {}
        for line in text.splitlines():
            if line.startswith(("%", "ENTRY ")):
                name = _REFERENCE.findall(line)[0]
                computation = self.computations[name] = {}
                if line.startswith("ENTRY "):
                    self.entry = name
            elif match := _INSTRUCTION.fullmatch(line):
                own, result, opcode, operands, attributes = match.groups()
                operands = _REFERENCE.findall(operands)
                computation[own] = Instruction(own, result, opcode, operands, attributes)

    def whole(self) -> Counts:
        return self.count(self.entry)

    def loops(self) -> list[tuple[int | None, Counts]]:
        """The length of each loop, if it is known, and the work of one turn."""
        return [
            (x.turns, self.count(*x.callees("body")))
            for computation in self.computations.values()
            for x in computation.values()
            if x.opcode == "while"
        ]

    def largest_exchange(self) -> int:
        """The most bytes that one collective operation gives a device."""
        every = (x for computation in self.computations.values() for x in computation.values())
        return max((x.size for x in every if x.is_exchange), default=0)

    def count(self, name: str) -> Counts:
        return sum((counts for _, counts in self.itemized(name)), Counts())

    def itemized(self, name: str) -> Iterator[tuple[Instruction, Counts]]:
        """The work of each instruction in a computation."""
        computation = self.computations[name]
        for x in computation.values():
            if x.opcode == "while":
                turn = self.count(*x.callees("body"))
                yield x, turn + Counts(open_loops=1) if x.turns is None else turn * x.turns
            elif x.opcode == "conditional":
                branches = map(self.count, x.callees(r"branch_computations|\w+_computation"))
                yield x, max(branches, key=lambda c: c.bytes) + Counts(conditionals=1)
            elif x.opcode in ("call", "async-start"):
                yield x, self.count(*x.callees("to_apply|calls"))
            elif x.is_exchange:
                yield x, Counts(kernels=1, received=x.size)
            elif x.opcode not in _BOOKKEEPING and not x.opcode.endswith(("-start", "-done")):
                moved = x.size + sum(computation[operand].size for operand in x.operands)
                fused = self.computations[x.callees("calls")[0]] if x.opcode == "fusion" else {}
                yield x, Counts(1, moved - _left_alone(fused), _ciphers(fused))


def _ciphers(fused: Computation) -> float:
    """Each round of the cipher rotates one 32-bit word, by joining two shifts."""
    rotations = (
        x
        for x in fused.values()
        if x.opcode == "or"
        and x.result.startswith("u32")
        and {fused[name].opcode for name in x.operands} == {"shift-left", "shift-right-logical"}
    )
    return sum(x.size // 4 for x in rotations) / _CIPHER_ROUNDS


def _left_alone(fused: Computation) -> int:
    """The bytes outside the window of an array that a kernel only slices, or updates in place."""

    def source(name: str) -> str:
        return source(fused[name].operands[0]) if fused[name].opcode == "bitcast" else name

    uses: dict[str, list[tuple[Instruction, int]]] = {}
    for x in fused.values():
        for place, name in enumerate(() if x.opcode == "bitcast" else x.operands):
            if fused[source(name)].opcode == "parameter":
                uses.setdefault(source(name), []).append((x, place))

    spared = 0
    for name, readers in uses.items():
        kinds, whole = {(x.opcode, place) for x, place in readers}, fused[name].size
        if kinds == {("dynamic-slice", 0)}:
            spared += max(whole - sum(x.size for x, _ in readers), 0)
        elif kinds == {("dynamic-update-slice", 0)} and len(readers) == 1:
            spared += 2 * whole - fused[readers[0][0].operands[1]].size
    return spared
