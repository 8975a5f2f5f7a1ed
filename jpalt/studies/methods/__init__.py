"""The methods that a study applies to its samples."""
