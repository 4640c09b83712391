import jax
import jax.numpy as jnp
import pytest

from ordqr_jax._runtime import internals
from tests.compilations import compilations


def test_xla_still_knows_our_options():
    assert jax.jit(jnp.sin).lower(1.0).compile(internals._CPU_OPTIONS | internals._OLDER_GENERATOR)(0.0) == 0


def test_a_function_runs_without_an_option_that_xla_has_dropped(monkeypatch):
    monkeypatch.setattr(internals, "_WHOLE_LOOPS", {"xla_no_such_option": 1})
    with pytest.raises(jax.errors.JaxRuntimeError):
        jax.jit(jnp.cos, compiler_options=internals._WHOLE_LOOPS)(0.0)
    power = internals.jit_whole_loops(lambda exponent, base: base**exponent, static_argnums=(0,))
    assert power(3, 2.0) == 8
    with compilations() as compiled:
        assert power(3, 3.0) == 27
    assert not compiled
