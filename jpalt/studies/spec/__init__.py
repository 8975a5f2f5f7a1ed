"""A study's specification: reading it, checking it and making its cells."""
