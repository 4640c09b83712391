"""Joint-distribution tests of the panel sampler, and its contract as a kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ordqr_jax._errors import InputError
from ordqr_jax._numerics.cutpoints import to_cutpoints
from ordqr_jax.kernels import InverseGamma, Normal, ScaledNormal, _group_effects, quantile_panel_gibbs
from ordqr_jax.kernels.quantile_panel_gibbs import GroupPrior, Position, Posterior, State
from tests import geweke

# Groups of four, two, one, no and two rows, in no order.
GROUP, N_GROUPS = np.array([0, 4, 1, 0, 2, 0, 1, 4, 0]), 5
TIME = np.linspace(-1, 1.5, len(GROUP), dtype="float32")
COVARIATES = np.column_stack([np.ones_like(TIME), TIME, np.cos(4 * TIME)])
X, P, FIXED, POOL = COVARIATES[:, :2], 0.3, np.float32([-0.5, 3]), 400_000
BETA_MEAN, BETA_SD, DELTA_MEAN, DELTA_SD = np.float32([0.5, -0.3]), 1.5, 0.5, 0.6
SD_SCALES = np.float32([3, 1.5, 2])


def posterior(y, size, lkj=None, free_scale=False):
    beta_prior = (ScaledNormal if free_scale else Normal)(BETA_MEAN, np.eye(2) / BETA_SD**2)
    priors = (
        beta_prior,
        Normal(np.full(1, DELTA_MEAN), np.eye(1) / DELTA_SD**2),
        GroupPrior(SD_SCALES[:size], lkj),
    )
    scale = (InverseGamma(6.0, 4.0), FIXED) if free_scale else ()
    return Posterior(X, y, GROUP, COVARIATES[:, :size], P, *priors, *scale)


def prior_draws(size, lkj, free_scale):
    rng = np.random.default_rng(0)
    unit = np.eye(size)
    if lkj is not None:
        # The correlations of a Wishart matrix with these degrees of freedom are LKJ.
        normals = rng.normal(size=(POOL, size, 2 * lkj + size - 1))
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        unit = np.linalg.cholesky(normals @ normals.mT)
    root = np.abs(rng.normal(size=(POOL, size, 1))) * SD_SCALES[:size, None] * unit
    sigma = 4 / rng.gamma(6, size=POOL) if free_scale else np.ones(POOL)
    return Position(
        beta=BETA_MEAN + BETA_SD * sigma[:, None] * rng.normal(size=(POOL, 2)),
        delta=rng.normal(DELTA_MEAN, DELTA_SD, (POOL, 1)),
        effects=rng.normal(size=(POOL, N_GROUPS, size)) @ root.mT,
        root=root,
        sigma=sigma,
    )


def joint_model(size, lkj=None, free_scale=False):
    pool = prior_draws(size, lkj, free_scale)

    def sample_prior(key):
        index = jax.random.randint(key, (), 0, POOL)
        return Position(*(jnp.asarray(part, "float32")[index] for part in pool))

    def predictor(position):
        return X @ position.beta + (COVARIATES[:, :size] * position.effects[GROUP]).sum(axis=1)

    def simulate(key, position):
        above, below = jax.random.exponential(key, (2, len(X)))
        z = predictor(position) + position.sigma * (above / P - below / (1 - P))
        cutpoints = to_cutpoints(position.delta, "first_last" if free_scale else "first", FIXED)
        return position, (z[:, None] > cutpoints).sum(axis=1)

    def transition(key, position, y):
        kernel = quantile_panel_gibbs.kernel(posterior(y, size, lkj, free_scale), 1.0)
        return kernel.step(key, State(position))[0].position

    def statistics(position, y):
        correlations = position.correlation[np.triu_indices(size if lkj else 1, 1)]
        sigma = jnp.log(position.sigma)[None][: int(free_scale)]
        values = jnp.concatenate(
            [jnp.tanh(position.beta / 2), position.delta, position.sds, correlations, sigma]
        )
        standard = jnp.tanh(position.effects / position.sds)
        fitted = jnp.tanh(predictor(position) / 4)
        ties = [
            1,
            y.mean(),
            (y == 1).mean(),
            fitted @ (y - 1),
            standard[0, 0],
            standard[:, 0] @ standard[:, -1],
        ]
        return [values * tie for tie in ties], standard, fitted * (y - 1)

    return sample_prior, simulate, transition, statistics


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param((1,), id="intercept"),
        pytest.param((2, None, True), id="independent-free-scale", marks=pytest.mark.slow),
        pytest.param((2, 1), id="correlated", marks=pytest.mark.slow),
        pytest.param((3, 2), id="three-correlated", marks=pytest.mark.slow),
    ],
)
def test_the_joint_distribution_is_kept(settings):
    geweke.assert_exact(*joint_model(*settings))


@pytest.mark.slow
def test_the_same_test_fails_if_the_effects_are_drawn_before_the_beta_that_ignores_them(monkeypatch):
    right = _group_effects.draw_coefficients

    def effects_first(key, regression, prior, root, n_groups):
        # A prior that holds beta where it is gives the effects' conditional at the old beta.
        held = Normal(0 * prior.mean, 1e12 * prior.precision)
        standard = right(jax.random.fold_in(key, 1), regression, held, root, n_groups)[1]
        return right(key, regression, prior, root, n_groups)[0], standard

    monkeypatch.setattr(_group_effects, "draw_coefficients", effects_first)
    assert np.abs(geweke.z_scores(*joint_model(1))).max() > geweke.LIMIT


@pytest.mark.slow
def test_the_same_test_fails_if_the_step_in_the_latent_scale_forgets_the_prior_of_the_sds(monkeypatch):
    right = quantile_panel_gibbs._scale_factor

    def forgetful(key, pooled, prior, position, offset):
        return right(key, pooled, prior._replace(sd_scale=1e6), position, offset)

    monkeypatch.setattr(quantile_panel_gibbs, "_scale_factor", forgetful)
    assert np.abs(geweke.z_scores(*joint_model(1))).max() > geweke.LIMIT


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_chains_and_quantiles_are_batched_keep_their_dtype_and_lower_for_cuda(dtype):
    def chain(key, p, target):
        kernel = quantile_panel_gibbs.kernel(target._replace(p=p), np.eye(1))
        state = kernel.init(Position(np.zeros(2), np.zeros(1), np.zeros((N_GROUPS, 2)), np.eye(2)))
        return jax.lax.scan(lambda state, key: kernel.step(key, state), state, jax.random.split(key, 3))[0]

    target = posterior(GROUP % 4, 2, 2, True)._replace(x=dtype(X))
    with jax.enable_x64(True):
        batch = jax.jit(jax.vmap(jax.vmap(chain, (0, None, None)), (None, 0, None)))
        keys = jax.random.split(jax.random.key(0), 3)
        exported = jax.export.export(batch, platforms=["cuda"])(keys, np.array([0.1, 0.9]), target)
    assert {(result.shape[:2], result.dtype) for result in exported.out_avals} == {((2, 3), np.dtype(dtype))}
    assert "callback" not in exported.mlir_module()


def test_correlations_need_more_groups_than_effects():
    kernel = quantile_panel_gibbs.kernel(posterior(GROUP % 3, 2, 1), 1.0)
    with pytest.raises(InputError, match="2 groups cannot show"):
        kernel.init(Position(np.zeros(2), np.zeros(1), np.zeros((2, 2)), np.eye(2)))
