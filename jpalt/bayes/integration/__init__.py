"""Integrals over a posterior: the rules, their errors, and the tests that they are finite."""
