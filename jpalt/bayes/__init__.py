"""Posteriors, losses and prediction."""
