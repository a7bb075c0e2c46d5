"""Weighted Orthogonal Components Regression: tuned ridge and PCR, with honest uncertainty.

The public interface is what this module exports, with `wocrstats.datasets`,
`wocrstats.exceptions` and `wocrstats.sklearn`. Every other module is private.
"""

from . import datasets, exceptions
from ._version import __version__
from .comparison import compare
from .core.curves import Curve
from .core.parameters import Parameter
from .core.variants import Variant
from .glm import GLMWOCR
from .glm_results import GLMWOCRResults
from .kernel import KernelWOCR, KernelWOCRResults
from .model import WOCR
from .results import WOCRResults

__all__ = [
    "GLMWOCR",
    "WOCR",
    "Curve",
    "GLMWOCRResults",
    "KernelWOCR",
    "KernelWOCRResults",
    "Parameter",
    "Variant",
    "WOCRResults",
    "__version__",
    "compare",
    "datasets",
    "exceptions",
]
