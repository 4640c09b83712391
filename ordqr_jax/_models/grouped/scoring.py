"""A normal approximation to the coefficients and all the effects together, which shapes HMC's coordinates.

It is Fisher scoring, with Schall's (1991) update of the covariance. Its bias does not reach the posterior.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from ordqr_jax._likelihood.groups.sites import Sites, place
from ordqr_jax._models.base import Gaussian
from ordqr_jax._models.grouped.model import Grouped
from ordqr_jax._numerics import differences
from ordqr_jax._numerics.arrays import join

if TYPE_CHECKING:
    from jaxtyping import Array, Float

_MOST_STEPS, _MOST_HALVINGS, _MOST_SOLVER_STEPS = 25, 12, 200
_NUMBERS_AT_ONCE = 2**17
_TINY = 1e-6
# An sd's coordinate stays above the first, and a correlation's within the second, where posteriors have mass.
_LEAST_SD, _MOST_ANGLE = -0.3, 1.5


class Guess(NamedTuple):
    """What one grouping's effects are likely to be."""

    sites: Sites
    # Times (1, point - centre), their conditional mean if the covariance is as estimated here.
    expected: Float[Array, "effects size+1 groups"]
    # What each row says of them, with the effects of the finer groupings unknown.
    information: Float[Array, " rows"]


class _Working(NamedTuple):
    """Scores and expected information: in the flat point, in each row's offset, and across the two."""

    score: np.ndarray
    information: np.ndarray
    row_scores: np.ndarray
    row_information: np.ndarray
    across: np.ndarray


@np.errstate(all="ignore")
def approximate(model: Grouped, problem: Any) -> tuple[Gaussian, tuple[Guess, ...]]:
    """For one problem."""
    dtype = problem.covariates.dtype
    problem = problem._replace(pooled=problem.pooled._replace(x=problem.pooled.x.astype(float)))
    scoring = _Scoring(model, problem)
    for _ in range(_MOST_STEPS):
        scoring.linearise()
        length = scoring.move_coefficients()
        if scoring.move_covariance() < 0.03 and length < 0.5:
            break
    scoring.linearise()
    return scoring.guide(), tuple(scoring.guess(number, dtype) for number in range(len(problem.codes)))


class _Scoring:
    """All the effects form one vector, by grouping, then by group, then by effect."""

    def __init__(self, model: Grouped, problem: Any) -> None:
        self.model, self.problem, self.parts = model, problem, model.covariance.parts
        pooled, coordinates = model.parts(model.start(problem))
        self.pooled: Any = np.array(pooled)
        self.coordinates: Any = np.array(coordinates)
        self.columns = [problem.covariates[:, part].astype(float) for part in self.parts]
        rows, self.counts = np.arange(len(problem.weights) + 1), [len(sizes) for sizes in problem.sizes]
        self.designs = [
            sparse.bsr_array((columns[:, None], codes, rows), (len(codes), count * columns.shape[1])).tocsr()
            for columns, codes, count in zip(self.columns, problem.codes, self.counts, strict=True)
        ]
        self.design = sparse.hstack(self.designs, "csr")
        self.effects = np.zeros(self.design.shape[1])

    def _flat(self, pooled: Any) -> Any:
        return join(*self.model.pooled.point(self.problem.pooled, pooled))

    def _by_grouping(self, values: np.ndarray) -> list[np.ndarray]:
        """Each as (groups, effects, ...)."""
        pieces = np.split(values, np.cumsum([design.shape[1] for design in self.designs])[:-1])
        return [
            piece.reshape(count, -1, *values.shape[1:])
            for piece, count in zip(pieces, self.counts, strict=True)
        ]

    def linearise(self) -> None:
        """Finds the standard effects' conditional mean, as a linear function of the flat point."""
        self.centre = self._flat(self.pooled)
        root = self.model.covariance.root(self.problem.spreads, self.coordinates)
        self.roots: list[Any] = [root[part, part] for part in self.parts]
        self.root = _block_diagonal(
            [np.tile(own, (n, 1, 1)) for own, n in zip(self.roots, self.counts, strict=True)]
        )
        offset, loaded = self.design @ self.effects, self.design @ self.root
        working = _working(self.model, self.problem, self.centre, offset)
        weights = working.row_information
        self.row_information = self._reduced(weights)
        inverse_blocks = _block_diagonal([self._variances(i, weights) for i in range(len(self.parts))])
        sides = loaded.T @ np.column_stack([working.row_scores + weights * offset, -working.across])
        self.means = _solve(loaded.T @ (sparse.diags_array(weights) @ loaded), sides, inverse_blocks)
        # The flat point's score and information once the effects are integrated out.
        self.score = working.score + offset @ working.across + self.means[:, 0] @ sides[:, 1:]
        self.information = working.information - sides[:, 1:].T @ self.means[:, 1:]

    def _precisions(self, number: int, weights: np.ndarray) -> Float[np.ndarray, "groups effects effects"]:
        columns = self.columns[number]
        return (self.designs[number].T @ (weights[:, None] * columns)).reshape(-1, *[columns.shape[1]] * 2)

    def _variances(self, number: int, weights: np.ndarray) -> Float[np.ndarray, "groups effects effects"]:
        precision: Any = self._precisions(number, weights).T
        placement = place(precision, 0 * precision[:, :1], self.roots[number][None])
        scale = np.moveaxis(np.asarray(placement.scale[:, :, 0]), -1, 0)
        return scale @ scale.mT

    def _reduced(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each grouping, the rows' information less what the finer groupings' effects could explain."""
        order, codes = self.model.coarsest_first(self.problem), self.problem.codes
        reduced = [weights] * len(order)
        for turn, own in enumerate(order):
            for finer in order[:turn:-1]:
                cell = np.unique(
                    codes[own].astype(np.int64) * self.counts[finer] + codes[finer], return_inverse=True
                )[1]
                shared, whole = (np.bincount(each, reduced[own])[each] for each in (cell, codes[finer]))
                variance = ((self.columns[finer] @ self.roots[finer]) ** 2).sum(axis=1)
                reduced[own] = reduced[own] * (1 - shared * variance / (1 + whole * variance))
        return reduced

    def _newton(self) -> tuple[np.ndarray, np.ndarray]:
        """The step of the pooled position, and a root of its covariance."""
        size, reach = len(self.pooled), 1e-3
        around: Any = self.pooled + differences.stencil(size, reach)
        priors: Any = self.model.pooled.log_prior(self.problem.pooled, around)
        gradient, hessian = differences.derivatives(priors, size, reach)
        slopes = (self._flat(self.pooled + _TINY * np.eye(size)) - self.centre) / _TINY
        precision = slopes @ self.information @ slopes.T - hessian
        units = (np.abs(np.diag(precision)) + 1e-300) ** -0.5
        strengths, vectors = np.linalg.eigh(precision * np.outer(units, units))
        root = units[:, None] * vectors / np.sqrt(np.maximum(np.abs(strengths), 1e-10))
        return root @ (root.T @ (slopes @ self.score + gradient)), root

    def _height(self, pooled: Any, effects: np.ndarray) -> float:
        rows = self.model.rows_given(self.problem, self._flat(pooled)[None], self.design @ effects)
        standard = [
            np.linalg.solve(root, own.T)
            for root, own in zip(self.roots, self._by_grouping(effects), strict=True)
        ]
        penalty = sum((own**2).sum() for own in standard) / 2
        return float(
            rows[0] @ self.problem.weights
            - penalty
            + self.model.pooled.log_prior(self.problem.pooled, pooled)
        )

    def move_coefficients(self) -> float:
        """Moves the pooled position and the effects, and gives the full step's length in sds."""
        (step, root), before = self._newton(), self._height(self.pooled, self.effects)
        change = (self._flat(self.pooled + _TINY * step) - self.centre) / _TINY
        move = self.root @ (self.means @ np.append(1, change)) - self.effects
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            if self._height(self.pooled + share * step, self.effects + share * move) > before:
                self.pooled, self.effects = self.pooled + share * step, self.effects + share * move
                break
        return float(np.linalg.norm(np.linalg.solve(root, step)))

    def _shares_known(self, number: int) -> Float[np.ndarray, "groups effects effects"]:
        return np.eye(len(self.roots[number])) - self._variances(number, self.row_information[number])

    def move_covariance(self) -> float:
        """Gives the greatest change in a log sd."""
        covariance, spreads = self.model.covariance, self.problem.spreads
        matrix: Any = np.zeros((covariance.size, covariance.size))
        for number, effects in enumerate(self._by_grouping(self.effects)):
            root, part = self.roots[number], self.parts[number]
            # Half a group's worth of the present covariance keeps the update away from a singular one.
            standard, half = np.linalg.solve(root, effects.T), np.eye(len(root)) / 2
            strengths, vectors = np.linalg.eigh(self._shares_known(number).sum(axis=0) + half)
            turn = root @ (vectors / np.sqrt(strengths)) @ vectors.T
            matrix[part, part] = turn @ (standard @ standard.T + half) @ turn.T
        old, sds = covariance.sds(spreads, self.coordinates), np.sqrt(np.diag(matrix))
        widest = (
            2 * spreads.sd_scale / self.model.prior_units(self.problem, join(self.pooled, self.coordinates))
        )
        found = covariance.coordinates(
            spreads, np.minimum(sds, widest), covariance.correlations_in(matrix / np.outer(sds, sds))
        )
        of_sds, angles = np.split(found, [covariance.size])
        self.coordinates = np.append(
            np.where(sds < widest, np.maximum(of_sds, _LEAST_SD), of_sds),
            np.clip(angles, -_MOST_ANGLE, _MOST_ANGLE),
        )
        return float(np.abs(np.log(covariance.sds(spreads, self.coordinates) / old)).max())

    def guide(self) -> Gaussian:
        covariance, spreads, coordinates = self.model.covariance, self.problem.spreads, self.coordinates
        # Each group counts towards a covariance as far as its rows reveal its effects.
        groups: Any = np.concatenate(
            [(np.einsum("gii->gi", self._shares_known(i)) ** 2).sum(axis=0) for i in range(len(self.parts))]
        )
        slopes = (
            np.log(covariance.sds(spreads, coordinates + _TINY) / covariance.sds(spreads, coordinates))
            / _TINY
        )
        pairs = np.sqrt(covariance.correlations_in(groups[:, None] * groups))
        size, precisions = len(self.pooled), np.append(2 * groups * slopes**2 + 1, pairs + 2 * spreads.lkj)
        scale = np.diag(np.append(np.ones(size), precisions**-0.5))
        scale[:size, :size] = self._newton()[1]
        leaves: Any = np.append(self.pooled, coordinates), scale
        return Gaussian(*leaves)

    def guess(self, number: int, dtype: Any) -> Guess:
        root, weights = self.roots[number], self.row_information[number]
        precision, standard = self._precisions(number, weights), self._by_grouping(self.means)[number]
        pull = precision @ root @ standard + np.linalg.inv(root).T @ standard
        leaves: Any = [
            np.ascontiguousarray(np.moveaxis(each, 0, -1)) for each in (precision, pull, root @ standard)
        ]
        return Guess(Sites(self.centre, *leaves[:2]), leaves[2], weights.astype(dtype))  # type: ignore[arg-type]


def _working(model: Grouped, problem: Any, flat: np.ndarray, offset: np.ndarray) -> _Working:
    size, rows = len(flat), len(offset)
    # The point itself, then a step in each of its numbers, then a step in the offset.
    steps = _TINY * np.eye(size + 2, size + 1, -1)
    found = _Working(
        np.zeros(size), np.zeros((size, size)), np.zeros(rows), np.zeros(rows), np.zeros((rows, size))
    )
    for own in np.array_split(np.arange(rows), -(-rows * size // _NUMBERS_AT_ONCE)):
        x, y, weights = problem.pooled.x[own], problem.pooled.y[own], problem.weights[own]
        for level in range(model.pooled.n_levels):
            supposed = problem._replace(pooled=problem.pooled._replace(x=x, y=np.full_like(y, level)))
            values: Any = model.rows_given(supposed, flat + steps[:, :-1], offset[own] + steps[:, -1:])  # type: ignore[arg-type]
            scores = np.nan_to_num((values[1:] - values[0]) / _TINY, posinf=0, neginf=0)
            observed, expected = scores * (weights * (y == level)), scores * (weights * np.exp(values[0]))
            found.score[:] += observed[:-1].sum(axis=1)
            found.information[:] += expected[:-1] @ scores[:-1].T
            found.row_scores[own] += observed[-1]
            found.row_information[own] += expected[-1] * scores[-1]
            found.across[own] += (expected[:-1] * scores[-1]).T
    return found


def _block_diagonal(stacks: list[np.ndarray]) -> Any:
    parts = [sparse.bsr_array((each, np.arange(len(each)), np.arange(len(each) + 1))) for each in stacks]
    return sparse.block_diag(parts, "csr")


def _solve(matrix: Any, sides: np.ndarray, rough_inverse: Any) -> np.ndarray:
    """`(matrix + identity) ** -1 @ sides` by conjugate gradients, as crossed groups have no sparse factor."""
    solution, left = np.zeros_like(sides), sides.copy()
    direction = rough_inverse @ left
    size = first = (left * direction).sum(axis=0)
    for _ in range(_MOST_SOLVER_STEPS):
        image = matrix @ direction + direction
        length = size / ((direction * image).sum(axis=0) + 1e-300)
        solution += length * direction
        left -= length * image
        guess = rough_inverse @ left
        size, last = (left * guess).sum(axis=0), size
        if (size <= 1e-12 * first).all():
            break
        direction = guess + size / (last + 1e-300) * direction
    return solution
