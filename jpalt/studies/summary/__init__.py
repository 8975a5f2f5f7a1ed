"""From a cell's replicates to the figures of the summary."""
