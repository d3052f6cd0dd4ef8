"""All that reads or rewrites a traced function, and so all that leans on JAX's inner workings.

There are three jobs, each with a folder:

- `programs` turns functions into programs, and compiles them.
- `reading` finds a program's jumps, kinks and discrete draws.
- `rewriting` swaps equations for faster ones that give the same values.

All three go through `walker`, which alone knows how JAX's calls, branches and loops are laid out.
Beside it, `marks` lets the library leave notes in a program, and `derivatives` lends a value the
derivatives of another.
"""
