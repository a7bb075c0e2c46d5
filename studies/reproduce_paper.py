"""Rerun the studies of Su, Wonkye, Wang and Yin (arXiv:1709.04135), and draw their figures.

python studies/reproduce_paper.py [--boston BostonHousing2.csv] [--runs 200]

It takes about ten minutes on two cores. To export the Boston data from R:
data(BostonHousing2, package = "mlbench"); write.csv(BostonHousing2, "BostonHousing2.csv")
"""

import argparse
from pathlib import Path

import paper_figures
import paper_tables
from study_tools import OUTPUT


def reproduce(boston, runs, folder, workers=None, timing_step=1):
    data = paper_tables.real_data(boston)
    if boston is None:
        print("Skipping Boston housing, which is not distributed here. Pass --boston PATH.\n")
    timing, speed = paper_figures.timing(timing_step)
    selection, selected = paper_figures.selection(runs, workers)
    figures = {
        "1_weights": paper_figures.weight_curves(),
        "2_timing": timing,
        "3_selection": selection,
        "4_profiles": paper_figures.profiles(data),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"figure_{name}.png", dpi=90)
    print(paper_tables.table_2(runs, workers), paper_tables.table_3(data, runs, workers), sep="\n")
    print(selected, speed, f"The figures are in {folder}.", sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--boston", type=Path)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--output", type=Path, default=OUTPUT)
    arguments = parser.parse_args()
    if arguments.boston is not None and not arguments.boston.is_file():
        parser.error(f"there is no file {arguments.boston}")
    reproduce(arguments.boston, arguments.runs, arguments.output)
