"""The sizes of the rounds, the noise that they allow, and the work that they may take."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Importance:
    """The sampler's constants. Work is in steps of one particle, of which 25 million take 1 s."""

    # The search.
    fewest_points: int = 200  # in a round
    points_per_coordinate: int = 50
    most_coordinates: int = 40  # of the top parameters
    first_round: int = 4  # times the points, if that is cheap, so that few modes are missed
    cheap_round: float = 2e7  # of work
    effective_share: float = 0.2  # of a round's points
    expected_rise: float = 2.5  # of the power in the next round, for which its particles are chosen
    near_enough: float = 0.3  # the power at which it ends, if a surface is to be fitted
    patience: int = 3  # rounds with no rise, after which the points are doubled
    most_doublings: int = 3
    most_rounds: int = 60
    lost_after: int = 3  # rounds in which no filter survives, before the data are doubted
    few_draws: int = 8  # at which trials are made

    # The variance of the estimated log likelihood.
    for_weights: float = 0.9  # plain weights are most efficient near 1
    for_pooled_weights: float = 0.2  # groups that share paths share errors, which biases the sum
    for_a_surface: float = 6.0  # beyond this, more points gain little over more particles
    of_a_group: float = 0.1  # at most, on average, for a surface: its bias goes with the square
    doubt: float = 0.15  # the most bias that may be left in a log likelihood, at first
    largest_bias: float = 0.1  # in sds, that this may give a mean before the rounds begin again
    in_the_search: float = 2.0  # times as much is allowed
    at_the_edge: float = 4.0  # times as much again
    outlier: float = 10.0  # times the aim: no point counts as noisier, lest one decide the effort
    edge_share: float = 0.1  # of the posterior
    tolerance: float = 2.0  # a round with more than so many times its aim is not trusted
    fewest_groups: int = 15  # for a surface
    judged_after: int = 3  # times the points of a round, from which a surface must fit
    few_to_weigh: int = 600  # effective points; with fewer, a surface weighs others in their place
    surface_points: int = 8000  # of those
    surface_passes: int = 2  # the first improves the proposal of the second
    widening: float = 1.4  # of the proposal then, since points far apart fix a surface best
    most_smoothed: int = 12  # coordinates

    # The effective draws that are aimed for, and the work that they may take, for 4000 draws.
    share_of_draws: float = 0.25  # where that takes no more than the easy work
    fewest_weighted: int = 250  # of the weights alone
    fewest_effective: int = 100  # with the error of a surface
    useless: int = 25  # with fewer, another likelihood is tried
    work_for_weights: float = 1.5e8  # below this, plain weights are used however many groups
    easy_work: float = 3e8
    most_work: float = 5e9
    usual_draws: int = 4000


IMPORTANCE = Importance()
