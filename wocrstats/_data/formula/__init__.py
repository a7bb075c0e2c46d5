"""The formula language, from text to terms that can be computed for any rows.

This is the only package that imports patsy, and only once a term needs it.
"""

from .codings import Coding, choose_codings, code_factor
from .dependence import Columns, TrialRows, check_partition, learn_dependence, report_dependence
from .expressions import Evaluated, Expression
from .parser import Factor, ModelSpec, Term, parse_formula
from .relationships import check_count
from .scope import Key, Scope, caller_namespace
from .splines import far_ratio, spline_basis
