"""All that reads or rewrites a traced function, and so all that leans on JAX's inner workings.

There are three jobs:

- Programs. `functions` calls a user's function and checks it, `program` turns it into data,
  `fingerprint` tells whether two programs compute alike, and `compiling` is the library's `jit`.
- Reading. `reader` finds the jumps and kinks that spoil a pathwise derivative, `scores` collects
  the log probability of a simulator's discrete draws, and `costs` counts a program's work.
- Rewriting for speed. `rewrite` swaps equations for faster ones that give the same values. Its
  rules are in `simulators`, `batching`, `staged_loops`, `reductions` and `scans`.

All three go through `walker`, which alone knows how JAX's calls, branches and loops are laid out.
Beside it, `marks` lets the library leave notes in a program, and `derivatives` lends a value the
derivatives of another.
"""
