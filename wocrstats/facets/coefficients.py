"""The coefficients, their covariances, and tests of linear hypotheses."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from .._checks import choice, flag, level
from .._data import Encoder, linear_constraints, split_terms
from .._decompose.basis import Basis
from .._inference.covariance import KINDS
from .._inference.estimates import Estimates, Shrunk
from .._numeric import Array
from .._report.notes import few_clusters_caution
from ..exceptions import NotAvailableError, _warn
from .base import as_index, coefficient_names

_MOST_COEFFICIENTS = 25_000  # their covariance matrix takes 5 GB


def _interval(estimates: Estimates, rows: Array, alpha: float) -> Array:
    return estimates.interval(level(alpha), rows)


class Coefficients:
    """Shared by the linear and the generalised linear results, which supply the first six."""

    @property
    def _encoder(self) -> Encoder:
        raise NotImplementedError

    @property
    def _basis(self) -> Basis:
        raise NotImplementedError

    @property
    def _coefficients(self) -> Array:
        raise NotImplementedError

    @property
    def df_resid(self) -> float:
        raise NotImplementedError

    @property
    def _has_errors(self) -> bool:
        return True

    def _estimates(self, kind: str | None = None) -> Estimates:
        """Return what is tested: by default, or under a named kind of covariance."""
        raise NotImplementedError

    def _under(self, kind: str | None) -> Estimates:
        return self._estimates(None if kind is None else choice(kind, "kind", KINDS))

    @cached_property
    def _coefficient_index(self) -> pd.Index:
        return as_index(coefficient_names(self._encoder))

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._coefficient_index, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients in the data's units, ``Intercept`` first, (1 + p,)."""
        return self._series(self._coefficients)

    @property
    def params_standardized(self) -> pd.Series:
        """The slopes per standard deviation of each predictor, (p,)."""
        return self.params.iloc[int(self._encoder.has_intercept) :] * self._basis.columns.sd

    @property
    def inference(self) -> str | None:
        """How the coefficients are tested, or None if they cannot be; see `WOCR.fit`."""
        return self._estimates().name if self._has_errors else None

    def _tested(self, statistic: str) -> pd.Series:
        if not self._has_errors:
            return self._series(np.full(len(self._coefficients), np.nan))
        return self._series(getattr(self._estimates(), statistic)())

    @property
    def params_debiased(self) -> pd.Series:
        """The coefficients without their shrinkage, (1 + p,). They are what is tested.

        NaN for one that the data cannot tell from others. Predict with `params`, not these.
        """
        return self._tested("values")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params_debiased`, (1 + p,); NaN where none exists."""
        return self._tested("errors")

    @property
    def tvalues(self) -> pd.Series:
        """`params_debiased` over `bse`, (1 + p,)."""
        return self.params_debiased / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being zero, (1 + p,)."""
        return self._tested("pvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the coefficients, about `params_debiased`.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame of shape (1 + p, 2)
            Columns 0 and 1, as in statsmodels.
        """
        alpha, index = level(alpha), self._coefficient_index
        if not self._has_errors:
            return pd.DataFrame(np.full((len(index), 2), np.nan), index)
        return pd.DataFrame(self._estimates().interval(alpha), index)

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """Return a covariance matrix of the coefficients.

        Parameters
        ----------
        kind : {"mse", "conditional", "sampling", "bayes"}, optional
            By default the covariance of `params_debiased`. The named kinds are about the shrunk
            `params`, and make no valid test of one effect. ``"conditional"`` is their variance
            with the tuning held fixed, and ``"sampling"`` with the tuning's own response to y.
            ``"mse"`` adds an estimate of the squared bias. ``"bayes"`` is the posterior
            covariance, mgcv's ``Vp``.

        Returns
        -------
        DataFrame of shape (1 + p, 1 + p)
        """
        index = self._coefficient_index
        if len(index) > _MOST_COEFFICIENTS:
            raise NotAvailableError(
                f"cov_params() is limited to {_MOST_COEFFICIENTS:,} coefficients, and there are "
                f"{len(index):,}. Use bse, conf_int() or t_test(), which build no such matrix."
            )
        return pd.DataFrame(self._under(kind).covariance(), index, index)

    def _term_rows(self, columns: list[int]) -> Array:
        return self._basis.selector(np.array(columns, dtype=int) + self._encoder.has_intercept)

    def _hypotheses(self, r_matrix: Any, estimates: Estimates, joint: bool) -> tuple[Array, Array]:
        """Return R and q. In a joint test, a term stands for as much of it as can be tested."""
        others, columns = split_terms(r_matrix, self._encoder.term_positions)
        rows = self._term_rows(columns)
        if joint and columns and len(part := estimates.testable_part(rows)):
            rows = part
        nulls = np.zeros(len(rows))
        if others is not None or not columns:
            stated = linear_constraints(others, [str(name) for name in self._coefficient_index])
            rows, nulls = np.vstack([stated[0], rows]), np.concatenate([stated[1], nulls])
        if isinstance(estimates, Shrunk) and not estimates.inner.outside:
            used = rows[:, self._basis.coefficient_map.any(axis=1)].any(axis=1)
            if not self._basis.is_estimable(rows[used]).all():
                _warn(
                    "The predictors are linearly dependent, so the data cannot tell this "
                    "combination of coefficients from others. The test is about its projection "
                    "on the rows' span."
                )
        return rows, nulls

    def t_test(self, r_matrix: Any, kind: str | None = None) -> Any:
        """Test each of some linear hypotheses.

        Parameters
        ----------
        r_matrix : str, list of str, array of shape (r, 1 + p), or a pair (R, q)
            The hypotheses, such as ``"cement = 0, water = -age"``. A term's name says that each
            of its coefficients is zero.
        kind : str, optional
            Test the shrunk `params` under this covariance instead; see `cov_params`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            NaN, with a warning that says why, for a hypothesis that cannot be tested.
        """
        from .._report.contrasts import TTestResults  # statsmodels is slow to import

        estimates = self._under(kind)
        rows, nulls = self._hypotheses(r_matrix, estimates, joint=False)
        effect, sd = estimates.values(rows), estimates.errors(rows)
        if np.isnan(sd).any() and not isinstance(estimates, Shrunk):
            _warn(estimates.obstacle(rows[np.isnan(sd)]))
        t = (effect - nulls) / sd
        if len(t) == 1:  # statsmodels gives a lone hypothesis these shapes
            t, sd = t[None], sd[None]
        law: dict[str, Any] = {"t": t, "df_denom": estimates.df}
        if np.isinf(estimates.df):
            law = {"statistic": t, "distribution": "norm"}
        interval = partial(_interval, estimates, rows)
        return TTestResults(estimates.pvalues(rows, nulls), interval, effect=effect, sd=sd, **law)

    def wald_test(
        self, r_matrix: Any, kind: str | None = None, use_f: bool | None = None, scalar: bool = True
    ) -> Any:
        """Test some linear hypotheses jointly.

        Parameters
        ----------
        r_matrix, kind
            As in `t_test`.
        use_f : bool, optional
            Whether to refer the statistic to an F distribution, or to a chi-square. By default
            F for the linear model and chi-square for a GLM.
        scalar : bool, default True
            Whether the statistic is a number, or an array of shape (1, 1).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        NotAvailableError
            If a hypothesis cannot be tested, or there are too many for the clusters.
        """
        from statsmodels.stats.contrast import ContrastResults

        estimates = self._under(kind)
        rows, nulls = self._hypotheses(r_matrix, estimates, joint=True)
        value, count = estimates.wald(rows, nulls)
        if caution := few_clusters_caution(estimates.robust, value / count, count):
            _warn(caution)
        statistic = np.float64(value) if scalar else np.array([[value]])
        has_df = np.isfinite(estimates.df)
        if has_df if use_f is None else use_f:
            df = estimates.df if has_df else self.df_resid
            found = ContrastResults(F=statistic / count, df_denom=df, df_num=count)
            if count == 1 and has_df:  # it is then the t test, whose tails may be unequal
                pvalue = estimates.pvalues(rows[:1], nulls[:1])
                found.pvalue = pvalue[0] if scalar else pvalue.reshape(np.shape(found.pvalue))
            return found
        return ContrastResults(
            chi2=statistic,
            df_denom=count,
            statistic=statistic,
            distribution="chi2",
            dist_args=(count,),
        )

    def f_test(self, r_matrix: Any, kind: str | None = None) -> Any:
        """Test some linear hypotheses jointly by an F statistic; see `wald_test`."""
        return self.wald_test(r_matrix, kind, use_f=True)

    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> Any:
        """Test each term, such as all the dummies of a factor, given all the other terms.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms of one column, whose tests are in the summary.
        scalar : bool, default True
            Whether each statistic is a number, or an array of shape (1, 1).

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each term. A term that is partly aliased with others is
            tested on fewer degrees of freedom. One that cannot be tested is NaN, and ``reasons``
            says why.
        """
        from .._report.contrasts import TermTestResults  # statsmodels is slow to import

        estimates, first = self._estimates(), int(self._encoder.has_intercept)
        use_f, t, pvalues = np.isfinite(estimates.df), self.tvalues.to_numpy(), estimates.pvalues()
        terms: dict[Hashable, list[int]] = {"Intercept": [-1]} if first else {}
        found: dict[Hashable, tuple[float, float, int]] = {}
        reasons: dict[Hashable, str] = {}
        skip_single = flag(skip_single, "skip_single")
        for name, columns in (terms | self._encoder.terms()).items():
            if len(columns) <= skip_single:
                continue
            if len(columns) == 1 and np.isfinite(t[at := columns[0] + first]):
                found[name] = t[at] ** 2, pvalues[at], 1
                continue
            rows = self._term_rows(columns)
            try:
                if len(part := estimates.testable_part(rows)) == 0:
                    raise NotAvailableError(estimates.obstacle(rows))
                value, count = estimates.wald(part, np.zeros(len(part)))
            except NotAvailableError as error:
                found[name], reasons[name] = (np.nan, np.nan, 0), str(error)
                continue
            if caution := few_clusters_caution(estimates.robust, value / count, count):
                _warn(f"{name}: {caution}")
            if use_f:
                found[name] = value / count, fdtrc(count, estimates.df, value / count), count
            else:
                found[name] = value, chdtrc(count, value), count
        table = pd.DataFrame(
            list(found.values()), as_index(list(found)), ["statistic", "pvalue", "df_constraint"]
        )
        if not flag(scalar, "scalar"):
            table["statistic"] = [np.array([[value]]) for value in table["statistic"]]
        return TermTestResults(
            table.assign(df_denom=estimates.df) if use_f else table, use_f, reasons
        )
