"""Every route to the decomposition, against arithmetic of 60 digits."""

import tracemalloc
from functools import reduce

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import OLS, TRIALS, real_data, simulate, standardized
from wocrstats import WOCR
from wocrstats._data.blocks import Block
from wocrstats._decompose.qr import merge_triangles, triangle_of
from wocrstats._decompose.scaling import Scaling
from wocrstats._decompose.svd import decompose, decompose_triangle
from wocrstats.exceptions import DataError


def exact_least_squares(y, X):
    with mpmath.workdps(60):
        design = mpmath.matrix(np.column_stack([np.ones(len(y)), X]).tolist())
        return np.array(
            mpmath.lu_solve(design.T * design, design.T * mpmath.matrix(y.tolist())), float
        )


@pytest.mark.parametrize("copies", [1, 2500])
@pytest.mark.parametrize("degree", [2, 3, 4, 7, 10])
@pytest.mark.parametrize("has_residuals", [False, True])
@pytest.mark.slow
def test_polynomials_as_bad_as_filip(copies, degree, has_residuals):
    rng = np.random.default_rng(degree)
    x = rng.uniform(-8.8, -3.1, 82)
    X, y = x[:, None] ** np.arange(1, degree + 1), np.sin(x) + 0.1 * rng.normal(size=82)
    if not has_residuals:
        y = np.polynomial.Polynomial.fit(x, y, degree)(x)
    # Copies of the rows have the same solution, so many rows need no more exact arithmetic.
    order = rng.permutation(82 * copies) % 82
    results = WOCR(y[order], X[order]).fit(fixed=OLS)
    assert (results._fit.spectrum.basis.method, results.rank) == (
        "gram" if degree == 2 and has_residuals else "svd",
        degree,
    )
    expected = exact_least_squares(y, X).ravel()[1:] * X[order].std(axis=0, ddof=1)
    error = np.linalg.norm(results.params_standardized - expected) / np.linalg.norm(expected)
    # Rounding the data themselves moves the solution by eps times the condition number, and by its
    # square times the relative residual (Higham 2002, theorem 20.1).
    Z, cond = standardized(X[order]), np.linalg.cond(standardized(X))
    resid = np.linalg.norm(y[order] - y.mean() - Z @ expected)
    share = has_residuals * resid / np.linalg.norm(Z, 2) / np.linalg.norm(expected)
    assert error < max(np.finfo(float).eps * cond * (4 + cond * share), 1e-11)


def test_the_small_singular_values_of_meats():
    y, X = real_data("meats")
    expected = np.linalg.svd(standardized(X), compute_uv=False)
    assert_allclose(decompose(Block(X, y), Scaling())[0].d, expected, rtol=1e-8)
    wide = np.unique(X[:60], axis=0)
    expected = np.linalg.svd(standardized(wide), compute_uv=False)[:-1]
    assert_allclose(decompose(Block(wide, y[: len(wide)]), Scaling())[0].d, expected, rtol=1e-8)


def test_a_nearly_perfect_fit_keeps_its_residual():
    y, X = simulate(200, 5, noise=1e-7)
    design = np.column_stack([np.ones(200), X])
    resid = y - design @ exact_least_squares(y, X).ravel()
    assert WOCR(y, X).fit(fixed=OLS).ssr == pytest.approx(resid @ resid, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_merged_factors_give_the_same_basis(seed):
    rng = np.random.default_rng(seed)
    y, X = simulate(90, 5, seed)
    block = Block(X + 100 * seed, y, rng.uniform(0.2, 3, 90) if seed % 2 else None)
    scaling, cuts = Scaling(seed % 4 > 0, seed < 6), [0, 0, *np.sort(rng.integers(0, 90, 6)), 90]
    pieces = [triangle_of(block.take(slice(a, b))) for a, b in zip(cuts, cuts[1:], strict=False)]
    merged = decompose_triangle(reduce(merge_triangles, pieces), scaling)[0]
    whole = decompose(block, scaling)[0]
    assert_allclose(merged.d, whole.d, rtol=1e-9)
    assert_allclose(merged.rss0, whole.rss0, rtol=1e-9)
    assert_allclose(merged.slopes(merged.gamma), whole.slopes(whole.gamma), 1e-8)


def test_large_data_are_not_copied_and_a_later_change_is_noticed():
    y, X = simulate(210_000, 20)
    model = WOCR(y, X)
    assert np.shares_memory(model._sample.block("a test").X, X)
    results = model.fit()
    params, X[77, 3] = results.params, X[77, 3] + 0.01
    assert results.params.equals(params)
    with pytest.raises(DataError, match="changed in place"):
        _ = results.resid


@pytest.mark.slow
def test_wide_data_need_no_square_matrix():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(12, 20_000)), rng.normal(size=12)
    WOCR(y, X[:, :3]).fit().summary()  # so that imports are not counted
    tracemalloc.start()
    text = str(WOCR(y, X).fit().summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "20 of 20000" in text
    assert peak < 0.02 * 8 * 20_000**2


@pytest.mark.parametrize(
    ("shape", "factors"), [((80, 5), None), ((80, 5), np.arange(5.0)), ((12, 30), None)]
)
def test_several_responses_share_one_basis(shape, factors):
    y, X = simulate(*shape)
    Y = np.column_stack([y, -3 * y + X[:, 1], np.cos(y)])
    weights, scaling = np.linspace(1, 2, len(y)), Scaling(penalty_factor=factors)
    spectra = decompose(Block(X, Y, weights), scaling)
    assert spectra[0].basis is spectra[2].basis
    for spectrum, column in zip(spectra, Y.T, strict=True):
        alone = decompose(Block(X, column, weights), scaling)[0]
        assert_allclose([*spectrum.gamma, spectrum.rss0], [*alone.gamma, alone.rss0], rtol=1e-8)
        assert_allclose(spectrum.slopes(spectrum.gamma / 2), alone.slopes(alone.gamma / 2), 1e-8)


@pytest.mark.parametrize("form", ["frame", "array", "Float32", "formula"])
@pytest.mark.parametrize("n", [150, 4])
def test_the_rank_follows_the_precision_of_the_data(form, n):
    y, X = simulate(n, 2)
    parts = pd.DataFrame(X + 50, columns=["a", "b"], dtype="float32")
    parts = parts.assign(total=parts["a"] + parts["b"])
    if form == "formula":
        model = WOCR.from_formula("y ~ a + b + center(total)", parts.assign(y=y))
    else:
        model = WOCR(
            y, {"frame": parts, "array": parts.to_numpy()}.get(form, parts.astype("Float32"))
        )
    assert model.fit().rank == 2 and WOCR(y, parts.astype(float)).fit().rank == 3


def test_powers_of_a_single_precision_column_keep_their_rank():
    frame = pd.DataFrame({"year": np.arange(1990, 2020, dtype="float32"), "y": TRIALS["y"][:30]})
    assert WOCR.from_formula("y ~ year + I(year**2) + I(year**3)", frame).fit().rank == 3


@pytest.mark.parametrize("count", [3, 80])
def test_a_rows_length_outside_the_span_is_its_least_squares_residual(count):
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(12, 50)), rng.normal(size=(count, 50))
    spectrum = WOCR(rng.normal(size=12), X).fit()._fit.spectrum
    Z, rows = ((x - X.mean(axis=0)) / X.std(axis=0, ddof=1) for x in (X, new))
    expected = np.sum((rows - rows @ np.linalg.pinv(Z, 1e-10) @ Z) ** 2, axis=1)
    scores, outside = spectrum.scores_and_outside(new)
    assert_allclose([outside, spectrum.basis.outside(new)], [expected] * 2, rtol=1e-10)
    assert_allclose(scores, spectrum.scores(new))
