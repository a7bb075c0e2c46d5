"""The quick routes for several penalties, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from wocrstats import WOCR
from wocrstats._inference.tuning import quadratic_forms
from wocrstats._tuning import group_solutions
from wocrstats._tuning.group_solutions import (
    EliminatedSolution,
    GroupFactor,
    GroupSolution,
    KernelSolution,
)
from wocrstats._tuning.noise import NoiseModel
from wocrstats._tuning.pilot import estimate_noise


def sample(n, p, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    return X[:, :10] @ rng.normal(size=10) + X @ rng.normal(0, 0.1, p) + rng.normal(size=n), X


@pytest.mark.parametrize(("n", "p"), [(60, 30), (25, 70)])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [EliminatedSolution, KernelSolution, GroupSolution])
def test_each_route_is_the_dense_algebra(n, p, seed, kind):
    spectrum, rng = WOCR(*sample(n, p, seed))._sample.spectrum(), np.random.default_rng(seed)
    groups = np.split(np.arange(p), [4, p - 7])
    penalties, combination = np.exp(rng.normal(3, 4, 3)), rng.normal(size=3)
    factor, gamma = GroupFactor.of(spectrum, groups), spectrum.gamma
    B = [x.T @ x / penalty for x, penalty in zip(factor.parts, penalties, strict=True)]
    Q = np.linalg.inv(np.eye(len(gamma)) + sum(B))
    at, edf = kind(factor, penalties, gamma), np.trace(Q @ B, axis1=1, axis2=2)
    assert_allclose([at.log_det, at.df_shrunk], [-np.linalg.slogdet(Q)[1], Q.trace()], 1e-7)
    first = gamma @ Q @ B @ Q @ gamma
    assert_allclose(at.derivatives(True), [first, -edf], 1e-6)
    loss = [[2 * gamma @ Q @ a @ Q @ b @ Q @ gamma for a in B] for b in B] - np.diag(first)
    traces = [[np.trace(Q @ a @ Q @ b) for a in B] for b in B]
    found = at.second_derivatives(True)
    assert_allclose([found[0], np.diag(edf) - found[1]], [loss, traces], 1e-5, 1e-7)
    form = Q @ np.tensordot(combination, B, 1) @ Q + 0.3 * Q
    assert_allclose(at.form(combination, 0.3, True), form, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p"), [(300, 110), (110, 200)])
@pytest.mark.parametrize("size", [10, 100])
def test_the_quick_routes_change_no_estimate_or_interval(n, p, size, monkeypatch):
    def table():
        return WOCR(*sample(n, p, 0), penalty_groups={"few": range(size)}).fit().penalty_table()

    quick = table()
    monkeypatch.setattr(group_solutions, "_LARGEST_TO_ELIMINATE", 0)
    monkeypatch.setattr(quadratic_forms, "_LANCZOS_STEPS", n)
    assert_allclose(quick[["lambda", "bse", "edf"]], table()[["lambda", "bse", "edf"]], 1e-6)
    assert_allclose(quick, table(), 1e-3)


@pytest.mark.parametrize("rank", [3, 120])
def test_lanczos_standardises_a_form_as_its_eigenvectors_do(rank, monkeypatch):
    spectrum = WOCR(*sample(300, 120, 1))._sample.spectrum()
    noise, rng = NoiseModel.spherical(spectrum, estimate_noise(spectrum)), np.random.default_rng(2)
    root = rng.normal(size=(120, rank))
    form = root @ root.T / 300 - 0.2 * np.eye(120), -0.05, 40.0
    quick = quadratic_forms.standardize_matrix(noise, *form)
    monkeypatch.setattr(quadratic_forms, "_LANCZOS_STEPS", 120)
    assert_allclose(quick, quadratic_forms.standardize_matrix(noise, *form), 1e-4)
