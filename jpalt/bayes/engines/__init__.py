"""The methods that integrate over a posterior."""
