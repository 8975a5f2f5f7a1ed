"""A study's folder: its manifest, its files and its locks."""
