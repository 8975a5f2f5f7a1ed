"""Optimal plans: one module for each thing that can be chosen."""
