"""The base classes of the models: they check the options, read the data and run `fit`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ._checks import choice, flag, suggests_keywords, whole_number
from ._data import (
    Design,
    Encoder,
    column_precision,
    curve_columns,
    from_arrays,
    from_formula,
    is_dask,
    is_sparse,
    numbers_in,
    random_columns,
    random_terms,
    smooths_of,
    snapshot,
    warn_of_far_values,
)
from ._data.blocks import ArrayRows, Block
from ._decompose.scaling import Scaling
from ._fit.run import fit_model, tune_model
from ._numeric import Array
from ._progress import clock
from ._sample.sample import Recipe, Sample, Source, with_gaps_filled
from ._sample.sparse_sample import SparseRows, SparseSample
from ._sample.splits import with_folds
from ._storage.records import State, pack, unpack
from ._storage.state import (
    CopiesAttributes,
    sample_from_state,
    sample_to_state,
    variant_from_state,
    variant_to_state,
)
from ._tuning.options import FitOptions
from ._tuning.variants import RIDGE, Variant
from .exceptions import OptionError

Fitted = TypeVar("Fitted")

_MOST_GROUPS = 50
_LEARNED = ("adaptive", "smooth")


@dataclass
class PredictorOptions:
    """The arguments that say what is done to the predictors. They are checked on creation."""

    variant: Variant
    standardize: bool = True
    unpenalized: Any = None
    penalty_factor: Any = None
    penalty_groups: Any = None
    rotation: str | None = None
    n_rotated: int | None = None
    screen: int | str | None = None

    def __post_init__(self) -> None:
        self.standardize = flag(self.standardize, "standardize")
        if self.rotation is not None:
            choice(self.rotation, "rotation", ("varimax",))
            if not self.variant._ordering.z_is_energy:
                raise OptionError(
                    f"rotation={self.rotation!r} does not apply to {self.variant.name}: rotated "
                    "components have no singular values. Use a variant that is ordered by gamma."
                )
        if self.n_rotated is not None:
            self.n_rotated = whole_number(self.n_rotated, "n_rotated", 2)
            if self.rotation is None:
                raise OptionError("n_rotated has no effect without rotation='varimax'. Give both.")
        if isinstance(self.screen, str) and self.screen.lower() == "cv":
            self.screen = "cv"
        elif isinstance(self.screen, Real):
            self.screen = whole_number(self.screen, "screen", 1)
        elif self.screen is not None:
            raise OptionError(
                f"screen must be a number of predictors, or 'cv', not {self.screen!r}."
            )
        self._check_learned()

    @property
    def _learned(self) -> str:
        """How the factors are learned, if they are not given."""
        given = self.penalty_factor
        return choice(given, "penalty_factor", _LEARNED) if isinstance(given, str) else ""

    def _check_learned(self, own_penalty: str = "") -> None:
        """`own_penalty` names a kind of term in the formula that has one."""
        given = [f"penalty_factor={self._learned!r}"] * bool(self._learned)
        if self.penalty_groups is not None:
            given.insert(0, "penalty_groups")
        elif own_penalty and (own_penalty, self._learned) != ("s()", "adaptive"):
            given.insert(0, own_penalty)
        if len(given) > 1:
            raise OptionError(f"Give {' or '.join(given)}, not both.")
        if given and self.variant != RIDGE:
            raise OptionError(
                f"{given[0]} is for ridge, and not for {self.variant.name}. Leave out variant."
            )
        if given and self.screen is not None:
            raise OptionError(f"{given[0]} cannot follow screening. Leave out screen=.")

    def read(self, first: Any, table: Any, in_pieces: bool = False, **reading: Any) -> Sample:
        """Read a response and its predictors, or with a `namespace` a formula and its data.

        `in_pieces`, Dask data and tall sparse matrices are never made dense.
        """
        is_formula = "namespace" in reading
        flag(reading["fit_intercept"], "fit_intercept")
        if in_pieces and is_dask(table):
            from ._sample.partitioned import read_partitions  # it imports Dask

            sample: Sample = read_partitions(first, table, is_formula, self.screen, **reading)
        else:
            read: Callable[..., Design] = from_formula if is_formula else from_arrays
            with clock("reading"):
                sample = _sample_of(read(first, table, takes_sparse=in_pieces, **reading))
        encoder = sample.encoder
        unscaled = curve_columns(encoder) + random_columns(encoder)
        self._check_learned(_own_penalty(encoder))
        given = None if self._learned else self.penalty_factor
        factors, groups = _penalty_factors(encoder, given, self.unpenalized), None
        if self.penalty_groups is not None or unscaled:
            groups = _penalty_groups(encoder, self.penalty_groups, factors)
        precision = column_precision(encoder, table)
        scaling = Scaling(encoder.has_intercept, self.standardize, factors, precision)
        if unscaled:  # the sizes of these columns are their prior
            is_known = np.isin(np.arange(len(encoder.names)), unscaled)
            scaling = replace(scaling, known_sd=np.where(is_known, 1.0, np.nan))
        if self._learned == "smooth":
            scaling = replace(scaling, axis=_axis(encoder, scaling.unpenalized))
        sample.recipe = Recipe(
            scaling=scaling,
            screen=self.screen,
            rotated=self.rotation is not None,
            n_rotated=self.n_rotated,
            penalty_groups=groups,
            adaptive=self._learned == "adaptive",
        )
        if sample.n_missing and not (is_dask(table) or is_sparse(table)):
            is_frame = isinstance(table, pd.DataFrame)
            sample.source = Source(
                snapshot(table.copy(deep=False), []) if is_frame else copy.copy(table),
                lambda filled: self.read(first, filled, **reading),
                reading.get("offsets", {}),
            )
        return sample


def given_factors(penalty_factor: Any, model: str, allowed: str = "") -> Any:
    """Refuse a way of learning the factors that this model lacks."""
    if isinstance(penalty_factor, str):
        name = choice(penalty_factor, "penalty_factor", _LEARNED)
        if name != allowed:
            raise OptionError(
                f"penalty_factor={name!r} is not for {model}. Give the factors as numbers, or fit "
                "it with WOCR."
            )
    return penalty_factor


def _own_penalty(encoder: Encoder) -> str:
    return "re()" if random_terms(encoder) else "s()" * bool(smooths_of(encoder))


def refuse_own_penalties(sample: Sample, model: str) -> None:
    if kind := _own_penalty(sample.encoder):
        raise OptionError(
            f"{kind} is for WOCR, GLMWOCR and CoxWOCR, and not for {model}. Fit each model by "
            "itself, and compare their validate()."
        )


def _axis(encoder: Encoder, unpenalized: Array) -> Array:
    """Place the shrunk columns by the numbers in their names, or else one apart."""
    shrunk = np.setdiff1d(np.arange(len(encoder.names)), unpenalized)
    for block in encoder.layout.blocks:
        is_coded = any(coding is not None for _, coding in block.parts)
        if is_coded and np.isin(block.start + np.arange(block.width), shrunk).any():
            raise OptionError(
                f"penalty_factor='smooth' would take the dummies of {block.term!r} for a part of "
                "the spectrum. List them, and any other covariates, in unpenalized=."
            )
    axis, numbers = np.zeros(len(encoder.names)), numbers_in([encoder.names[j] for j in shrunk])
    axis[shrunk] = np.arange(len(shrunk)) if numbers is None else numbers
    return axis


def _sample_of(design: Design) -> Sample:
    warn_of_far_values(design.encoder, design.X, design.index)
    block = Block(design.X, design.y, design.weights)
    sample = Sample(
        design.encoder,
        ArrayRows(block, design.checksums),
        design.index,
        n_given=design.rows.n,
        n_missing=design.n_missing,
        notes=design.notes,
        weighted=design.weights is not None,
        is_weighted_by_trials=design.trials is not None and design.weights is design.trials,
        trials=design.trials,
        aligner=design.rows.align,
    )
    if is_sparse(design.X):
        return SparseSample.wrapping(sample, SparseRows(block, bool(design.encoder.layout.blocks)))
    return sample


def _penalty_factors(encoder: Encoder, given: Any, unpenalized: Any) -> np.ndarray | None:
    if given is None and unpenalized is None:
        return None
    p = len(encoder.names)
    factors = np.ones(p)
    try:
        if isinstance(given, Mapping | pd.Series):
            for name, value in given.items():
                factors[encoder.positions([name], "penalty_factor")] = value
        elif given is not None:
            factors = np.array(given, dtype=float)
    except OptionError:
        raise
    except (TypeError, ValueError) as error:
        raise OptionError(f"penalty_factor must hold numbers: {error}.") from None
    if factors.shape != (p,):
        raise OptionError(
            f"penalty_factor has the shape {factors.shape}, but there are {p} predictors, not "
            "counting the intercept. Give one number for each, or a dict by name."
        )
    if (wrong := np.flatnonzero(~(factors >= 0))).size:
        raise OptionError(
            f"penalty_factor is {factors[wrong[0]]} for {encoder.names[wrong[0]]!r}. Use a "
            "positive number, 0 to leave the predictor unshrunk, or inf to leave it out."
        )
    if np.any(factors[random_columns(encoder)] != 1):
        raise OptionError("A term re() takes no penalty_factor. To rescale it, rescale its K.")
    if unpenalized is not None:
        factors[encoder.positions(unpenalized, "unpenalized")] = 0.0
    return factors


def _penalty_groups(encoder: Encoder, given: Any, factors: Array | None) -> dict[str, Array]:
    """Return the shrunk columns of each group. Each s() and re() is one, as are the others."""
    shrunk = (
        np.ones(len(encoder.names), bool) if factors is None else (factors > 0) & (factors < np.inf)
    )
    own = [(x.name, x.penalty, x.columns) for x in smooths_of(encoder)]
    own += [(x.name, x.name, x.columns) for x in random_terms(encoder)]
    listed = list[tuple[Hashable, list[int]]]()
    if isinstance(given, str):
        choice(given, "penalty_groups", ("terms",))
        taken = {term for term, *_ in own}
        listed = [
            (k, at) for k, at in encoder.terms().items() if shrunk[at].any() and k not in taken
        ]
    elif isinstance(given, Mapping) and given:
        listed = [(k, encoder.positions(v, f"penalty_groups[{k!r}]")) for k, v in given.items()]
    elif given is not None:
        raise OptionError(
            "penalty_groups must be 'terms', or a dict from names to lists of predictors, not "
            f"{given!r}."
        )
    claimed, by_penalty = {j for _, at in listed for j in at}, dict[Hashable, list[int]]()
    for term, penalty, columns in own:
        if not shrunk[columns].all() or not claimed.isdisjoint(columns):
            raise OptionError(
                f"{term} has a penalty of its own, so it cannot be unpenalised, left out or put in "
                f"a group. To set it, use fixed={{'lambda[{penalty}]': ...}}."
            )
        by_penalty.setdefault(penalty, []).extend(columns)
    listed += by_penalty.items()
    groups: dict[str, Array] = {}
    owners: dict[int, Hashable] = {}
    for name, columns in listed:
        for column in columns:
            if owners.setdefault(column, name) != name:
                raise OptionError(
                    f"{encoder.names[column]!r} is in both the groups {owners[column]!r} and "
                    f"{name!r}. Put each predictor in one."
                )
        if str(name) in groups:
            raise OptionError(f"Two of penalty_groups are named {str(name)!r}. Rename one.")
        groups[str(name)] = np.array([j for j in columns if shrunk[j]], dtype=int)
        if len(groups[str(name)]) == 0:
            raise OptionError(
                f"The group {name!r} has no predictor to shrink: it is empty, or all of it is "
                "unpenalised or left out. Remove it from penalty_groups."
            )
    if len(remaining := np.setdiff1d(np.flatnonzero(shrunk), list(owners))):
        name = "linear" if given is None else "other"
        while name in groups:
            name += "_"
        groups[name] = remaining
    if len(groups) > _MOST_GROUPS:
        raise OptionError(
            f"penalty_groups makes {len(groups)} groups, and at most {_MOST_GROUPS} can be tuned. "
            "Name a few in a dict, and the other predictors will share one penalty. Curves share "
            "one under s(.)."
        )
    return groups


class Model(CopiesAttributes):
    """The base of every model: its data, its variant, and how both are saved."""

    _sample: Sample
    _variant: Variant

    @property
    def variant(self) -> str:
        """The variant's name."""
        return self._variant.name

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self._sample.encoder.formula

    @property
    def endog_names(self) -> str:
        """The response's name. Several are joined by " + "."""
        return self._sample.encoder.response_name

    @property
    def exog_names(self) -> list[Hashable]:
        """The coefficients' names, ``Intercept`` first."""
        return self._sample.coefficient_names

    @property
    def endog(self) -> Array:
        """The response of the rows in use, (nobs,) or (nobs, responses), read-only."""
        view = self._sample.block("endog").y.view()
        view.flags.writeable = False
        return view

    @property
    def exog(self) -> Array:
        """A copy of the design matrix, (nobs, 1 + p), with columns as in `exog_names`."""
        X = self._sample.block("exog").X
        return np.hstack([np.ones((len(X), int(self._sample.encoder.has_intercept))), X])

    def _completed(
        self, options: FitOptions, cv_folds: Any, cv_groups: Any, one_se: bool, randomized: Any
    ) -> FitOptions:
        """Add those arguments of `fit` that name this model's rows and columns."""
        sample = self._sample
        options = with_folds(options, sample, cv_folds, cv_groups, one_se)
        if randomized is None:
            return options
        positions = sample.encoder.positions(randomized, "randomized")
        if len(shrunk := np.setdiff1d(positions, sample.recipe.scaling.unpenalized)):
            raise OptionError(
                f"randomized has {sample.encoder.names[shrunk[0]]!r}, which is shrunk. List it in "
                "the model's unpenalized= too."
            )
        return replace(options, randomized=tuple(map(int, positions)))

    def _with_sample(self, sample: Sample) -> Any:
        twin = copy.copy(self)
        twin._sample = sample
        return twin

    def _adopt(self, sample: Sample, per_row: Mapping[str, Any]) -> None:
        """Take a sample that has just been read, with the arguments that describe its rows."""
        self._sample = sample

    def _with_gaps_filled(self, options: FitOptions) -> Any:
        """Return the same model with the incomplete rows too, for folds to fill their gaps."""
        if options.splits:
            raise OptionError(
                "This fit was tuned on folds of your own, which lack the incomplete rows. To use "
                "impute, tune by a formula or by random folds."
            )
        twin, sample = copy.copy(self), with_gaps_filled(self._sample)
        assert sample.source is not None
        twin._adopt(sample, sample.source.per_row)
        return twin

    def _state(self) -> State:
        return {"source": sample_to_state(self._sample), "variant": variant_to_state(self._variant)}

    def _restore(self, saved: State) -> None:
        self._sample = sample_from_state(saved["source"])
        self._variant = variant_from_state(saved["variant"])

    def __getstate__(self) -> State:
        return pack(self._state())

    def __setstate__(self, packed: State) -> None:
        self._restore(unpack(packed))

    def __repr__(self) -> str:
        terms = (
            self.formula or f"{self.endog_names} on {len(self._sample.encoder.names)} predictors"
        )
        return f"<{type(self).__name__} {self.variant}: {terms}>"


class LeastSquaresModel(Model, Generic[Fitted]):
    """The base of the linear and kernel models, with their `fit`."""

    _results: Callable[..., Fitted]

    @suggests_keywords
    def fit(
        self,
        criterion: str = "auto",
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        max_components: int | None = None,
        intercept_df: float = 1,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        cv_folds: Any = 10,
        cv_groups: Any = None,
        one_se: bool = False,
        seed: int = 0,
        inference: str = "auto",
        random_x: bool | None = None,
        randomized: Any = None,
        start_params: Any = None,
    ) -> Fitted:
        """Tune the weights by minimising a criterion. Refitting reuses the decomposition.

        Parameters
        ----------
        criterion : str, default "auto"
            ``"gcv"``, ``"aic"``, ``"bic"``, ``"aicc"``, ``"bicc"``, ``"mbic"``, ``"ebic"``,
            ``"reml"``, ``"loo"`` or ``"cv"``. ``"auto"`` is GCV, or BIC for the threshold
            variants. If the rank passes a fifth of the rows, or some rows have extreme leverage
            (rare factor levels, outliers), it is a safer one, and the summary says which and why.
        fixed : dict, optional
            Parameters to pin, such as ``{"lambda": 2.0}``. The rest are tuned. For the threshold
            variants, ``{"k": 10}`` keeps exactly that many components. With several
            responses a value may be a list, or a dict by name, as in ``{"k": {"fat": 8}}``.
        bounds : dict, optional
            Ranges that replace the default ones, such as ``{"a": (0.001, 200)}``.
        max_components : int, optional
            Give weight only to this many components, the first in the variant's ordering.
        intercept_df : float, default 1
            The DF that the criterion charges for the intercept. The paper charges 0.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "HAC"}
            The errors' covariance, for the inference on both tuning and coefficients. ``"CR2"``
            allows for few or unequal clusters, and without groups for rows of high leverage.
        cov_kwds : dict, optional
            ``groups`` (values or a column name) for ``"CR2"`` and ``"cluster"``, which also takes
            two of them; ``maxlags`` and optionally ``kernel`` for ``"HAC"``; optionally
            ``use_correction`` for the last two.
        cv_folds : int, splitter or list of pairs, default 10
            The folds, for ``criterion="cv"`` and for screening: a number of random ones, a
            scikit-learn splitter, or (train, test) pairs of positions in the data as they were
            given. The criterion pools all the held-out rows.
        cv_groups : array_like of shape (n,) or column name, optional
            Rows with the same label stay in one fold.
        one_se : bool, default False
            Take the simplest fit whose held-out error is within one standard error of the
            least. With this, or with folds or groups of your own, ``"auto"`` is ``"cv"``.
        seed : int, default 0
            Seeds the folds and every simulated quantity.
        inference : {"auto", "unshrunk", "fab", "mixed", "mse"}
            How the coefficients are tested; it does not change the fit. ``"unshrunk"`` is least
            squares, which is exact. ``"fab"`` is as exact, with narrower intervals. ``"mixed"``
            works with more predictors than rows, by treating the other effects as random.
            ``"auto"`` is ``"unshrunk"`` where that exists, and else ``"mixed"``. ``"mse"`` is
            centred on the shrunk coefficients, and can miss a real effect. A kernel fit has no
            coefficients, and takes only ``"auto"``.
        random_x : bool, optional
            What the tuning's standard error and interval are about. True is a new sample of whole
            rows, and False new responses at these same predictors, as in a designed experiment.
            By default True wherever that exists; ``results.random_x`` says which.
        randomized : list of names or positions, optional
            Unpenalised predictors that are known to be independent of the others, as a randomised
            treatment is. ``"mixed"`` then skips their adjustment for confounding, and their
            intervals are much narrower.
        start_params : optional
            It is ignored, since no start is needed. statsmodels' ``MICE`` passes it.

        Returns
        -------
        WOCRResults, MultiWOCRResults or KernelWOCRResults

        References
        ----------
        GCV is from Golub, Heath and Wahba (1979), Technometrics 21, 215; REML from Wood (2011),
        JRSS B 73, 3; AICc from Hurvich and Tsai (1989), Biometrika 76, 297; EBIC from Chen and Chen
        (2008), Biometrika 95, 759; FAB from Hoff and Yu (2019), doi:10.1214/18-EJS1517; CR2 from
        Pustejovsky and Tipton (2018), doi:10.1080/07350015.2016.1247004; and the sign-flip test
        from Hemerik, Goeman and Finos (2020), JRSS B 82, 841. The
        rule of ``"auto"``, the tuning's intervals and ``"mixed"`` are this package's own.
        """
        options = FitOptions.checked(
            criterion, fixed, bounds, max_components, intercept_df, seed, inference, random_x
        )
        options = self._completed(options, cv_folds, cv_groups, one_se, randomized)
        if options.inference != "auto" and not hasattr(self._results, "params"):
            raise OptionError("A kernel fit has no coefficients to test. Leave out inference=.")
        with clock("fit"):
            return self._fit_with(options, cov_type, cov_kwds)

    def _fitted(self, variant: Variant, options: FitOptions) -> Any:
        """Return the results under any variant, with the usual errors and without warnings."""
        return self._results(self, tune_model(self._sample, variant, options))

    def _fit_with(self, options: FitOptions, cov_type: str, cov_kwds: Any) -> Any:
        fit = fit_model(self._sample, self._variant, options, cov_type, cov_kwds)
        return self._results(self, fit)
