"""The classifier two-sample test, with the settings of sbibm 1.1.0.

    python c2st.py TASK SAMPLES.npz OUTPUT.npz

It runs in an environment of its own, without abcg.
"""

import sys

import numpy as np
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier


def c2st(exact, ours):
    points = (np.concatenate([exact, ours]) - exact.mean(axis=0)) / exact.std(axis=0, ddof=1)
    labels = np.repeat([0, 1], [len(exact), len(ours)])
    classifier = MLPClassifier((10 * exact.shape[1],) * 2, max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    return cross_val_score(classifier, points.astype(np.float32), labels, cv=folds).mean()


if __name__ == "__main__":
    np.savez(sys.argv[3], c2st=c2st(**np.load(sys.argv[2])))
