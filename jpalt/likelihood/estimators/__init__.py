"""The estimators: what each one optimises, and how its covariance follows."""
