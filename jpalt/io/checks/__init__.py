"""What a reading must survive: it accounts for every unit and every column, and its times look like times."""
