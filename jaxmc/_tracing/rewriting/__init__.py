"""Rewriting a program for speed, with no change in what it computes.

`rewrite` applies a table of rules at every depth. Each other file is one such table, and begins
with what a whole job loses without it.
"""
