"""The one likelihood, and the kernels that maximise it."""
