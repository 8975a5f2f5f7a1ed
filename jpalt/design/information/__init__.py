"""The expected information and the expected duration of a plan."""
