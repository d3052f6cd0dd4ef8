"""Turning functions into programs, and compiling them.

`functions` calls a user's function and checks it. `program` turns it into data, `fingerprint` tells
whether two programs compute alike, and `costs` counts their work. `compiling` is the library's
`jit`, which splits its arguments with `partition`.
"""
