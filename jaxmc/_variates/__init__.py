"""Draws and quantiles of the standard laws, from addressed bits and with no checks."""
