"""Reading a program for what its derivative needs.

`reader` finds the jumps and kinks that spoil a pathwise derivative: it builds each `formula`, which
`switches` searches. `jumps` refuses a density whose jump moves. `scores` collects the log
probability of a simulator's discrete draws.
"""
