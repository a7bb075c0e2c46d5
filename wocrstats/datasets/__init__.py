"""Two real data sets with collinear predictors. Their credit is in ``NOTICE.txt``, beside them."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["load_concrete", "load_meats"]


def _read(name: str) -> _pd.DataFrame:
    with (_resources.files(__name__) / name).open("rb") as file:
        return _pd.read_csv(file)


def load_concrete() -> _pd.DataFrame:
    """Load the compressive strength of 1,030 concrete mixtures.

    The data are I-Cheng Yeh's, from the UCI Machine Learning Repository, as distributed in the
    R package modeldata.

    Returns
    -------
    DataFrame of shape (1030, 9)
        Seven ingredients (kg per cubic metre), ``age`` (days) and ``compressive_strength`` (MPa).
    """
    return _read("concrete.csv")


def load_meats() -> _pd.DataFrame:
    """Load the near-infrared spectra of 215 meat samples, with their composition.

    The data were recorded on a Tecator Infratec Food and Feed Analyzer, and are in the public
    domain. Tecator asks that a publication which uses them name the instrument and the company.
    Its permission note, in ``NOTICE.txt``, must stay with any copy.

    Returns
    -------
    DataFrame of shape (215, 103)
        Absorbances ``x_001`` to ``x_100``, then ``water``, ``fat`` and ``protein`` in percent.
        The three are all responses, so model one as ``fat ~ . - water - protein``.
    """
    return _read("meats.csv")
