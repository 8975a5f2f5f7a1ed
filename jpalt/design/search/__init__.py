"""The searches that the optimal plans share."""
