"""Runs batches of problems: the mode, the choice of sampler, chunks, threads and devices."""
