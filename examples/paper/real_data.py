"""The paper's methods on ARCENE and DEXTER: training loss and validation accuracy.

Both sets are from the NIPS 2003 feature selection challenge (Guyon, Gunn, Ben-Hur and Dror), and
are in the UCI Machine Learning Repository. The folder must hold arcene/arcene_train.data,
arcene/arcene_train.labels, the same two for "valid", and the same four for dexter.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from methods import METHODS, logistic_loss, ridge_strength
from sklearn.preprocessing import StandardScaler

DEXTER_WIDTH = 20_000


def read(folder, name, part):
    stem = folder / name / f"{name}_{part}"
    labels = 1.0 * (np.loadtxt(stem.with_suffix(".labels"), encoding="utf-8-sig") > 0)
    lines = stem.with_suffix(".data").read_text(encoding="utf-8-sig").strip().splitlines()
    if len(lines) != len(labels):
        raise ValueError(f"{stem}.data has {len(lines)} rows for {len(labels)} labels")
    if name == "arcene":
        return np.loadtxt(lines), labels
    cells = [(i, *cell.split(":")) for i, line in enumerate(lines) for cell in line.split()]
    rows, columns, values = np.array(cells, float).T
    where = rows.astype(int), columns.astype(int) - 1
    return sp.csc_array((values, where), shape=(len(lines), DEXTER_WIDTH)), labels


def load(folder, name):
    """Drop constant columns and standardise the rest.

    Sparse data is scaled but not centred. That keeps it sparse, and with a free intercept it is
    the same model.
    """
    (A, y), (A_valid, y_valid) = read(folder, name, "train"), read(folder, name, "valid")
    varying = np.flatnonzero(StandardScaler(with_mean=False).fit(A).var_ > 0)
    scaler = StandardScaler(with_mean=not sp.issparse(A)).fit(A[:, varying])
    return scaler.transform(A[:, varying]), y, scaler.transform(A_valid[:, varying]), y_valid


def report(name, A, y, A_valid, y_valid, sparsities):
    print(f"\n| {name.upper()}: loss (accuracy) at s = |", " | ".join(map(str, sparsities)), "|")
    print("|---" * (len(sparsities) + 1) + "|")
    for label, method in METHODS.items():
        fits = [method(A, y, s) for s in sparsities]
        cells = [
            f"{logistic_loss(A, y, x, c):.3f} ({np.mean((A_valid @ x + c > 0) == y_valid):.0%})"
            for x, c in fits
        ]
        print(f"| {label} |", " | ".join(cells), "|", flush=True)
        if label == "default + l2":
            eta = ridge_strength(*A.shape)
            totals = [f"{logistic_loss(A, y, x, c) + eta / 2 * x @ x:.5f}" for x, c in fits]
            print("| its loss with the l2 term |", " | ".join(totals), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--sparsities", type=int, nargs="+", default=[5, 10, 15, 20, 25])
    args = parser.parse_args()
    try:
        sets = {name: load(args.data, name) for name in ("arcene", "dexter")}
    except (OSError, ValueError) as error:
        parser.error(f"cannot read the data: {error}\n\n{__doc__}")
    for name, data in sets.items():
        report(name, *data, args.sparsities)
