"""How noisy the estimates of a round are, where the posterior lies and at its edge."""

import numpy as np

from abcg.fitting.importance import weights as weighing
from abcg.fitting.importance.points import PointSet, Round
from abcg.fitting.importance.sizes import IMPORTANCE
from abcg.fitting.importance.student import Student
from abcg.graph.values import Array


def typical_variance(latest: Round, power: float = 1) -> float:
    """The variance of a round's estimates, at the better half of its points."""
    points = latest.points
    weights = weighing.normalised(latest.log_ratio + power * (points.exact + points.centred))
    if not weights.any():
        return 1.0
    return float(weighing.levelled(weights, len(weights) // 2) @ points.variance)


def noise_at(points: PointSet, weights: Array, aim: float) -> float:
    """The variance of the estimates at weighted points, or a share of that at their worst edge."""
    variance = np.minimum(points.variance[weights > 0], IMPORTANCE.outlier * aim)
    z = points.z[weights > 0]
    weights = weights[weights > 0]
    mean = float(weights @ variance)
    if not mean or not z.shape[1]:
        return mean
    x = Student.like(*weighing.moments(z, weights)).standardised(z)
    slopes = (weights * np.log(variance + mean / IMPORTANCE.at_the_edge)) @ x
    outermost_first = np.argsort(-x @ slopes)
    beyond = np.cumsum(weights[outermost_first]) - weights[outermost_first]
    edge = outermost_first[beyond < IMPORTANCE.edge_share]
    at_the_edge = np.average(variance[edge], weights=weights[edge])
    return max(mean, float(at_the_edge) / IMPORTANCE.at_the_edge)
