"""Functional samplers."""
