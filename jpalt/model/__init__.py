"""What a test is: lifetimes, stress, censoring, data and the quantities of interest."""
