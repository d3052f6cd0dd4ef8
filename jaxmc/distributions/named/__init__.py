"""The laws that have names and formulas."""
