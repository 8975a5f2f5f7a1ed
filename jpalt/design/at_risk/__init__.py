"""The number of units at risk under each kind of censoring scheme."""
