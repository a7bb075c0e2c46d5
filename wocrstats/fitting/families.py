"""statsmodels' families: checking a response against one, and saving one as plain values."""

from __future__ import annotations

import warnings
from typing import Any

from ..core.spectrum import Array
from ..exceptions import DataError, OptionError
from . import state

_FAMILY_ARGUMENTS = ("alpha", "var_power", "eql")
_LINK_ARGUMENTS = {"Power": "power", "NegativeBinomial": "alpha"}


def _families() -> Any:
    from statsmodels.genmod import families  # slow to import

    return families


def check_family(family: Any) -> Any:
    families = _families()
    if family is None:
        return families.Gaussian()
    if not isinstance(family, families.Family):
        raise OptionError(
            f"family must be an instance of a statsmodels family, not {family!r}. For example, "
            "pass sm.families.Binomial(), with the parentheses."
        )
    return family


def is_binomial(family: Any) -> bool:
    return isinstance(family, _families().Binomial)


def has_known_scale(family: Any) -> bool:
    families = _families()
    return isinstance(family, families.Binomial | families.Poisson | families.NegativeBinomial)


def has_log_link(family: Any) -> bool:
    return isinstance(family.link, _families().links.Log)


def check_response(family: Any, y: Array, name: str) -> None:
    families = _families()
    if is_binomial(family):
        wrong = (y < 0) | (y > 1)
        wanted = "lie between 0 and 1 (give the trials as weights)"
    elif isinstance(family, families.Gamma | families.InverseGaussian):
        wrong, wanted = y <= 0, "be positive"
    elif has_known_scale(family) or isinstance(family, families.Tweedie):
        wrong, wanted = y < 0, "not be negative"
    else:
        return
    if wrong.any():
        raise DataError(
            f"For the {type(family).__name__} family the response must {wanted}, but {name!r} "
            f"has the value {y[wrong][0]:g}. Correct it, or choose another family."
        )


def family_to_state(family: Any) -> state.State:
    families, link = _families(), family.link
    name, link_name = type(family).__name__, type(link).__name__
    stock = getattr(families, name, None) is type(family) and getattr(
        families.links, link_name, None
    ) is type(link)
    if not stock or link_name == "CDFLink":
        return {"pickled": state.function_to_state(family)}
    argument = _LINK_ARGUMENTS.get(link_name)
    return {
        "name": name,
        "arguments": {
            key: getattr(family, key) for key in _FAMILY_ARGUMENTS if key in vars(family)
        },
        "link": link_name,
        "link_arguments": {argument: getattr(link, argument)} if argument else {},
    }


def family_from_state(saved: state.State) -> Any:
    if "pickled" in saved:
        return state.function_from_state(saved["pickled"])
    families = _families()
    link = getattr(families.links, saved["link"])(**saved["link_arguments"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warned of this link when it was made
        return getattr(families, saved["name"])(link=link, check_link=False, **saved["arguments"])
