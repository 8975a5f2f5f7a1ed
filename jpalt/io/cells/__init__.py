"""A table of cells, and what its numbers and headers say."""
