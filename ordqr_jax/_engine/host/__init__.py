"""The independence sampler in NumPy, for fits that are over before a program could have compiled."""
