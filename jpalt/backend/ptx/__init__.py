"""The back end for NVIDIA GPUs: the scalar code of `lanes` as PTX, with a thread for each sample."""
