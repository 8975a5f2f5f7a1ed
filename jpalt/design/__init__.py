"""Expected information and optimal plans."""
