"""Weighted Orthogonal Components Regression: tuned ridge and PCR, with honest uncertainty.

The public interface is what this module exports, with `wocrstats.datasets`,
`wocrstats.exceptions` and `wocrstats.sklearn`. Every other module is private.
"""

from . import datasets, exceptions
from ._tuning.curves import Curve, Parameter
from ._tuning.variants import Variant
from ._version import __version__
from .comparison import compare, plot_comparison
from .cox import CoxWOCR
from .cox_results import CoxWOCRResults
from .glm import GLMWOCR
from .glm_results import GLMWOCRResults
from .kernel import KernelWOCR, KernelWOCRResults
from .model import WOCR
from .multi_results import MultiWOCRResults
from .results import WOCRResults
from .side_by_side import summary_col
from .validation import ValidationResults

__all__ = [
    "GLMWOCR",
    "WOCR",
    "CoxWOCR",
    "CoxWOCRResults",
    "Curve",
    "GLMWOCRResults",
    "KernelWOCR",
    "KernelWOCRResults",
    "MultiWOCRResults",
    "Parameter",
    "ValidationResults",
    "Variant",
    "WOCRResults",
    "__version__",
    "compare",
    "datasets",
    "exceptions",
    "plot_comparison",
    "summary_col",
]
