"""Test plans, and the way from a plan to its data and back."""

from jpalt.model.plan.plan import Arm, Plan, join_arms

__all__ = ["Arm", "Plan", "join_arms"]
