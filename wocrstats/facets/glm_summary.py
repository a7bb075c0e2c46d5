"""What goes into the summary of a generalised linear model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from .._report.notes import criterion_label, data_notes
from .._report.text import ABSENT, decimals, significant
from .._tuning.variants import RIDGE
from .summary import Pairs, coefficient_table, pair_table, report, row_limit, table

SEPARATION = (
    "The predictors separate the response, wholly or in part, or the link lets some mean reach "
    "the edge of its range. So the fit is not reliable, and there are no standard errors. Shrink "
    "every predictor, as the default variant and criterion do, merge the rare level that is "
    "responsible, or use the family's default link."
)


def _notes(results: Any) -> Iterator[str]:
    record, model = results._record, results.model
    if record.separated:
        yield SEPARATION
    if record.reason and record.status != "fixed":
        yield record.reason
    if record.status == "boundary":
        yield "The optimum is at an end of the tuning's range."
    if record.status != "fixed":
        yield (
            "The tuning of a GLM has no standard error or interval. The coefficients' errors are "
            "large-sample ones."
        )
        if model._variant != RIDGE:
            yield "The components come from a quadratic approximation about the ridge fit."
    if levels := model._sample.encoder.response_levels:
        yield f"The model is for the probability of {levels[1]}, against {levels[0]}."
    yield from data_notes(model._sample, record.basis)


def summarize_glm(results: Any, alpha: float, max_rows: int | None, title: str) -> Any:
    model = results.model
    record = results._record
    notes = list(_notes(results))
    label = criterion_label(record.criterion)
    left: Pairs = [
        ("Dep. Variable", model.endog_names),
        ("Model", model.variant),
        ("Family", type(model.family).__name__),
        ("Link", type(model.family.link).__name__),
        ("No. Observations", results.nobs),
        ("Components (used/rank)", f"{results.n_components}/{results.rank}"),
        ("Df Model", decimals(results.df_model, 2)),
        ("Df Residuals", f"{results.df_resid:.2f}"),
        ("Coef. Inference", results.inference or ABSENT),
    ]
    right: Pairs = [
        ("Deviance", significant(record.deviance, 5)),
        ("Null Deviance", significant(record.null_deviance, 5)),
        ("Pearson chi2", significant(record.pearson_chi2, 5)),
        ("Scale", significant(record.scale)),
        ("Log-Likelihood", significant(record.llf, 5)),
        ("AIC", significant(results.aic, 5)),
        ("BIC", significant(results.bic, 5)),
        ("Tuned By", "nothing (fixed)" if record.status == "fixed" else label),
        (f"Criterion ({label})", significant(record.value, 5)),
    ]
    tuning = [
        [name, significant(value), "fixed" if name in record.fixed else ABSENT]
        for name, value in results.tuning_params.items()
    ]
    tables = [
        pair_table(left, right, title),
        table([*tuning, ["EDF", decimals(record.edf, 2), ""]], ["Tuning", "estimate", "std err"]),
        coefficient_table(results, alpha, row_limit(max_rows), notes),
    ]
    return report(tables, notes)
