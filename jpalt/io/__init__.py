"""Reading users' files, and the bundled data sets."""
