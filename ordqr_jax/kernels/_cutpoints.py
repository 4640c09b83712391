from ordqr_jax._numerics.cutpoints import Anchor, n_delta, to_cutpoints, to_delta

__all__ = ["Anchor", "n_delta", "to_cutpoints", "to_delta"]
