from ordqr_jax._numerics.cores import n_cores, one_blas_thread

__all__ = ["n_cores", "one_blas_thread"]
