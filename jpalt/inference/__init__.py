"""Maximum likelihood, intervals, the bootstrap and goodness of fit."""
