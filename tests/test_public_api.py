"""The public names and signatures, which every later release must keep.

`python -m tests.test_public_api` records them, once the tests show that none was lost.
"""

import dataclasses
import inspect
import json
import pickle

import pytest

import wocrstats
import wocrstats.sklearn
from tests.support import REFERENCE, simulate
from wocrstats._base_results import BootstrapResults
from wocrstats._debiased_results import DebiasedResults
from wocrstats._report.effects import MarginalEffects
from wocrstats.glm_results import GLMPredictionResults
from wocrstats.multi_results import MultiPredictionResults
from wocrstats.results import Influence, LatentResults, PredictionResults
from wocrstats.validation import MultiValidationResults

RECORD = REFERENCE / "public_api.json"
RETURNED = [BootstrapResults, GLMPredictionResults, Influence, LatentResults, PredictionResults]
RETURNED += [DebiasedResults, MarginalEffects, MultiPredictionResults, MultiValidationResults]
CONSTRUCTOR_ONLY = ["Curve", "Parameter", "Variant"]


def parameters(function):
    """Return, for instance, ["a", "b=1", "*", "c=None"]."""
    found = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        if name != "self":
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            found.append(name + default)
    return found


def surface():
    """Return each public name, with its parameters if it can be called."""
    modules = [wocrstats, wocrstats.sklearn, wocrstats.datasets, wocrstats.exceptions]
    items = {name: getattr(module, name) for module in modules for name in module.__all__}
    found = {}
    for name, item in (items | {kind.__name__: kind for kind in RETURNED}).items():
        is_made_by_users = callable(item) and item not in RETURNED and "Results" not in name
        is_error = inspect.isclass(item) and issubclass(item, Exception)
        found[name] = parameters(item) if is_made_by_users and not is_error else None
        if not inspect.isclass(item) or name in CONSTRUCTOR_ONLY:
            continue
        ours = [kind for kind in item.__mro__ if kind.__module__.startswith("wocrstats")]
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        for member in {key for kind in ours for key in vars(kind)} | {f.name for f in fields}:
            if not member.startswith(("_", "set_")):  # scikit-learn adds its own set_*_request
                value = getattr(item, member, None)
                found[f"{name}.{member}"] = parameters(value) if callable(value) else None
    return found


def split(signature):
    at = signature.index("*") if "*" in signature else len(signature)
    return signature[:at], set(signature[at + 1 :])


def test_no_recorded_name_or_parameter_is_lost():
    now = surface()
    for name, recorded in json.loads(RECORD.read_text()).items():
        assert name in now and (recorded is None) == (now[name] is None), name
        if recorded is not None:
            (positional, keywords), (by_position, by_keyword) = split(recorded), split(now[name])
            assert by_position[: len(positional)] == positional, name
            assert keywords <= by_keyword | set(by_position), name
            assert all("=" in new for new in set(now[name]) - {*recorded, "*"}), name


def test_nothing_is_public_by_accident():
    assert surface() == json.loads(RECORD.read_text())


@pytest.mark.parametrize(
    ("old", "new"),
    [("facets.tuning", "_base_results"), ("core.curves", "_tuning.curves")],
)
def test_a_pickle_that_names_a_former_module_opens(old, new):
    original = wocrstats.WOCR(*simulate()).fit().bootstrap(5)
    if "curves" in old:
        original = wocrstats.Parameter("a", (0, 1))
    contents = pickle.dumps(original, protocol=2)
    assert new.encode() in contents
    assert repr(pickle.loads(contents.replace(new.encode(), old.encode()))) == repr(original)


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(item)}" for name, item in sorted(surface().items()))
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
