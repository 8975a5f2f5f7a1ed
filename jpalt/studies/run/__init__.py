"""Running, resuming, extending and merging studies."""
