"""`python -m ordqr_jax` is the `ordqr` command."""

from ordqr_jax._cli.main import process

process()
