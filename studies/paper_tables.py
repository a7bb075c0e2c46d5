"""Tables 2 and 3 of Su, Wonkye, Wang and Yin (arXiv:1709.04135), beside the printed figures."""

import numpy as np
import pandas as pd
from scipy.special import expit
from study_tools import SIX, markdown, run_all, split

from wocrstats import WOCR, KernelWOCR, datasets

# Mean test errors as printed, in the order of SIX. In Table 2 the last is ordinary PCR, which
# kept every component and so is least squares.
TABLE_2 = {
    ("B", 5): [3.130, 1.895, 3.048, 2.915, 1.806, 1.807, 1.806],
    ("B", 50): [2.485, 2.057, 2.499, 2.773, 2.059, 2.075, 2.062],
    ("C", 5): [10.335, 6.930, 10.356, 9.403, 6.644, 6.644, 6.645],
    ("C", 50): [9.058, 7.223, 9.257, 9.617, 7.210, 7.226, 7.229],
}
TABLE_3 = {
    "Boston": [15.6207, 15.6532, 16.2175, 21.6077, 15.7529, 15.6596],
    "concrete": [110.4581, 110.1557, 123.6064, 137.0467, 110.1903, 110.1852],
}
TABLE_3_SE = {
    "Boston": [0.1628, 0.1652, 0.1594, 0.1793, 0.1772, 0.1747],
    "concrete": [0.4627, 0.4630, 0.5406, 2.0446, 0.4633, 0.4631],
}


def friedman(rng, model, n, p):
    X = rng.uniform(size=(n, p))
    x1, x2, x3, x4, x5 = X[:, :5].T
    if model == "B":
        mean = 0.1 * np.exp(4 * x1) + 4 * expit(20 * (x2 - 0.5)) + 3 * x3 + 2 * x4 + x5
    else:
        mean = 10 * np.sin(np.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + x5
    return mean + rng.standard_normal(n), X


def held_out_errors(train, test, extensions=False):
    fits = {variant: WOCR(*train, variant).fit() for variant in SIX}
    fits["OLS"] = WOCR(*train).fit(fixed={"lambda": 0})
    if extensions:
        fits['screen="cv"'] = WOCR(*train, screen="cv").fit()
        fits["KernelWOCR"] = KernelWOCR(*train).fit()
    return {name: np.mean((fit.predict(test[1]) - test[0]) ** 2) for name, fit in fits.items()}


def simulated_run(model, p, seed, extensions=True):
    rng = np.random.default_rng([ord(model), p, seed])
    return held_out_errors(friedman(rng, model, 500, p), friedman(rng, model, 500, p), extensions)


def table_2(runs, workers=None):
    columns = {}
    for (model, p), printed in TABLE_2.items():
        tasks = [(model, p, seed) for seed in range(runs)]
        errors = pd.DataFrame(
            run_all(simulated_run, tasks, f"Model {model}, p = {p}", workers)
        ).mean()
        ratios = errors / errors["OLS"]
        theirs = dict(zip(SIX, np.divide(printed, printed[-1]), strict=False))
        column = {
            f"`{k}`": f"{v:.3f}" + (f" ({theirs[k]:.3f})" if k in theirs else "")
            for k, v in ratios.drop("OLS").items()
        }
        column["least squares' own error"] = f"{errors['OLS']:.2f} ({printed[-1]:.2f})"
        columns[f"{model}, p = {p}"] = column
    return markdown(
        pd.DataFrame(columns).rename_axis("model"),
        "Table 2: test error over least squares' (the paper's)",
    )


def real_data(boston_path):
    concrete = datasets.load_concrete().to_numpy()
    found = {"concrete": (concrete[:, -1], concrete[:, :-1])}
    if boston_path is not None:
        frame = pd.read_csv(boston_path).select_dtypes("number")
        frame = frame.loc[:, ~frame.columns.str.startswith("Unnamed")]
        if "lstat" not in frame or frame.shape[1] != 18:
            raise SystemExit(f"{boston_path} is not BostonHousing2, which has 18 numeric columns.")
        # The printed figures reproduce with lstat as the response, not the value of homes.
        found["Boston"] = (frame.pop("lstat").to_numpy(), frame.to_numpy(dtype=float))
    return found


def split_run(y, X, seed):
    train, test = split(np.random.default_rng(seed), len(y))
    return held_out_errors((y[train], X[train]), (y[test], X[test]))


def table_3(data, runs, workers=None):
    columns = {}
    for name, (y, X) in data.items():
        errors = pd.DataFrame(
            run_all(split_run, [(y, X, seed) for seed in range(runs)], name, workers)
        )
        printed = zip(TABLE_3[name], TABLE_3_SE[name], strict=True)
        columns[name] = [f"{errors[v].mean():.2f} ± {errors[v].sem():.2f}" for v in SIX]
        columns[f"{name}, paper"] = [f"{mean:.2f} ± {error:.2f}" for mean, error in printed]
    table = pd.DataFrame(columns, [f"`{variant}`" for variant in SIX]).rename_axis("variant")
    return markdown(table, "Table 3: test error ± its standard error")
