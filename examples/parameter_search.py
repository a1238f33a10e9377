"""Find the best parameters of a classifier. Each task cross-validates one pair of them.

With `bondwork up` running in this folder:  python examples/parameter_search.py [DATA.csv]

The file has a header, numeric features, and the class in its last column. It is sent once, however
many tasks there are. Without one, the example makes up two spirals to tell apart. You need no
scikit-learn yourself: it is imported inside the function, where the runtime has it.
"""

import io
import sys
from itertools import product
from pathlib import Path

import numpy as np

import bondwork

GRID = [{"C": c, "gamma": gamma} for c, gamma in product([0.1, 10], [0.1, 1, 10])]
FOLDS = 5


def cross_validate(parameters):
    from sklearn.model_selection import StratifiedKFold, cross_val_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    table = np.loadtxt("/data.csv", dtype=str, delimiter=",", quotechar='"', skiprows=1)
    features, classes = table[:, :-1].astype(float), table[:, -1]
    model = make_pipeline(StandardScaler(), SVC(**parameters))
    folds = StratifiedKFold(FOLDS, shuffle=True, random_state=0)
    return cross_val_score(model, features, classes, cv=folds)


def spirals(points=1000):
    chance = np.random.default_rng(0)
    arm = np.arange(points) % 2
    radius = chance.uniform(1, 10, points)
    place = radius * np.exp(1j * (radius + np.pi * arm))
    features = np.column_stack([place.real, place.imag]) + chance.normal(0, 0.6, (points, 2))
    text = io.BytesIO()
    np.savetxt(text, np.column_stack([features, arm]), "%.4g", ",", header="x,y,arm", comments="")
    return text.getvalue()


def main():
    data = Path(sys.argv[1]) if sys.argv[1:] else spirals()
    program = bondwork.Program(cross_validate, files={"data.csv": data})
    with bondwork.PoolExecutor() as pool:
        futures = [pool.submit(program, parameters) for parameters in GRID]
    for parameters, future in zip(GRID, futures, strict=True):
        scores, audited = future.result(), " (audited)" * future.receipt.audited
        print(f"{parameters}: accuracy {scores.mean():.3f} ± {scores.std():.3f}{audited}")
    best = max(range(len(GRID)), key=lambda place: futures[place].result().mean())
    print(f"Best: {GRID[best]}")


if __name__ == "__main__":
    main()
