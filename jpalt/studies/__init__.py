"""Simulation sweeps that resume and scale out."""
