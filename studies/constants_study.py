"""What each of this package's own rules for the tuning's interval is worth.

python studies/constants_study.py [--share 1.0]

Each rule's constant is set to a value that turns it off, on the same samples. Of the designs, only
50 x 5 is also in the coverage study.
"""

import argparse
import warnings
from importlib import import_module
from unittest import mock

import numpy as np
import pandas as pd
from coverage_cells import Cell
from coverage_study import THRESHOLDS, covers
from study_tools import markdown, run_all

from wocrstats import WOCR

SHAPES = [(40, 4), (50, 5), (120, 12), (80, 40), (40, 100)]
CELLS = [Cell(shape, signal) for shape in SHAPES for signal in ("strong", "weak")]
# Each variant's samples a cell, and its constants with the values that turn them off.
RULES = {
    "RR.d.lambda": (
        400,
        [
            ("_inference.tuning.quadratic_forms._NULL_SHARE", 0.0),
            ("_inference.tuning.regions._PRUNING_SLACK", 1.0),
            ("_inference.tuning.score._LIKELIHOOD_DISCOUNT", 1.0),
            ("_tuning.pilot._RULED_OUT", -1.0),
        ],
    ),
    "PCR.gamma.c": (100, [("_inference.tuning.score._CONTINUITY", 0.0)]),
    "PCR.d.a.c": (100, [("_inference.tuning.bootstrap._SMALL_POINT_FACTOR", 1.0)]),
}


def run_cell(cell, variant, reps, rules):
    """Return both coverages and the EDF interval's width, as shipped and without each rule."""
    warnings.simplefilter("ignore")
    truth, true_edf = cell.estimand(variant, 3000)
    tuned = slice(int(variant in THRESHOLDS), None)

    def figures(y):
        model = WOCR(y, cell.population[0], variant)
        results = model.fit(cell.criterion(variant), random_x=False)
        low, high = results.edf_conf_int()
        hit = covers(results.tuning_conf_int()[tuned], truth[tuned])
        return hit, low - 1e-3 <= true_edf <= high + 1e-3, high - low

    responses = cell.responses(np.random.default_rng(11), reps)
    found = [np.mean(list(map(figures, responses)), axis=0)]
    for path, value in rules:
        module, name = path.rsplit(".", 1)
        with mock.patch.object(import_module(f"wocrstats.{module}"), name, value):
            found.append(np.mean(list(map(figures, responses)), axis=0))
    return np.array(found)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--share", type=float, default=1.0, help="of the usual samples")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    for variant, (reps, rules) in RULES.items():
        tasks = [(cell, variant, round(reps * options.share), rules) for cell in CELLS]
        found = np.array(run_all(run_cell, tasks, variant, options.workers))
        widths = found[..., 2] / found[:, :1, 2]
        columns = {
            "worst, tuning": found[..., 0].min(axis=0),
            "worst, EDF": found[..., 1].min(axis=0),
            "largest loss": (found[:, :1, :2] - found[..., :2]).max(axis=(0, 2)),
            "least width": widths.min(axis=0),
            "most width": widths.max(axis=0),
        }
        names = ["as shipped", *(f"{path.rsplit('.')[-1]} = {value}" for path, value in rules)]
        print(markdown(pd.DataFrame(columns, names).map("{:.3f}".format), variant), flush=True)


if __name__ == "__main__":
    main()
