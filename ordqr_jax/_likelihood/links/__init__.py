"""The error laws of the latent variable, one a module."""
