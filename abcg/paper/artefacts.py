"""Every figure and table of the paper: its name, the experiments it needs, and its caption."""

from collections.abc import Collection

from abcg.paper.experiments import EXPERIMENTS
from abcg.studies.artefacts import Artefact

_OF_THE_PAPER = tuple(experiment for experiment in EXPERIMENTS if experiment != "studies")
# A model's graph needs no run. These are the experiments that fit its model.
_GRAPHS = {"fig03_gk_graphs": ("gk",), "fig10_ma2_graph": ("ma2_toy", "ma2_flux", "ma2_accuracy")}

# Sentences that several captions share.
_ERROR = (
    "The error is the Wasserstein distance to the exact marginal posterior, in exact standard "
    "deviations: that of α or the mean over the first 20 μⱼ, whichever is larger."
)
_THREE_METHODS = (
    "Posterior densities of α and μ₁, one line for each run (ten at most), over the exact "
    "posterior. Rejection ABC has the budget of ABC-Gibbs; the table of simulations gives what "
    "SMC-ABC spent. A peak far above the exact one is cut off."
)
_GK = (
    "The dotted line is the truth, drawn from the prior. A sharp SMC-ABC peak is cut off, and a "
    "solid upright line means that its particles have collapsed to one point."
)
_MA2 = (
    "Posterior density of the first coefficient, μ₁, of series 1 against its prior, in each "
    "reading, with one line for each run (ten at most)."
)

FIGURES = {
    "fig01_normal_tables": Artefact(
        ("normal",),
        "Figure 1. Normal model: the effect of the table size",
        "Posterior densities of α and the first three group means. Each row is one table size of "
        "ABC-Gibbs, with rejection ABC at the same cost. The dashed line is the exact posterior "
        "and the dotted line the truth.",
    ),
    "fig02_normal_20_groups": Artefact(
        ("normal",), "Figure 2. Normal model with 20 groups: three methods", _THREE_METHODS
    ),
    "fig03_gk_graphs": Artefact(
        (),
        "Figure 3. The two hierarchical g-and-k models",
        "Left: the simple model, where B, g and k are known (squares). Right: the double model, "
        "where they are inferred. The box repeats for each group, and the shaded node is observed.",
    ),
    "fig04_gk_simple": Artefact(
        ("gk",),
        "Figure 4. Simple g-and-k model",
        f"Posterior densities of α and the first four locations. {_GK}",
    ),
    "fig05_gk_double_groups": Artefact(
        ("gk",),
        "Figure 5. Double g-and-k model: the locations",
        f"Posterior densities of the first four locations. {_GK}",
    ),
    "fig06_gk_double_shared": Artefact(
        ("gk",),
        "Figure 6. Double g-and-k model: the shared parameters",
        f"Posterior densities of α, B, g and k. {_GK}",
    ),
    "fig07_heat_sweep": Artefact(
        ("heat_sweep",),
        "Figure 7. Heat equation: the table size at a fixed budget",
        "Mean and variance, over repeated runs, of the posterior mean of θ₁. A larger table "
        "leaves fewer draws. Bars are two standard errors. The dashed line is the mean of the "
        "exact posterior, and the dotted line the truth.",
    ),
    "fig08_heat_posterior": Artefact(
        ("heat",),
        "Figure 8. Heat equation: the posterior of θ₁",
        "Posterior density of θ₁ against its uniform prior, in each reading, with one line for "
        "each run (ten at most). The dashed line is the exact posterior, and the dotted line the "
        "truth.",
    ),
    "fig09_normal_2_groups": Artefact(
        ("normal",), "Figure 9. Normal model with 2 groups: three methods", _THREE_METHODS
    ),
    "fig10_ma2_graph": Artefact(
        (),
        "Figure 10. The hierarchical MA(2) model",
        "The box repeats for each series. The point β of the simplex fixes the coefficients μ "
        "(diamond), σ is the scale of the innovations, and x is observed.",
    ),
    "fig11_ma2_toy": Artefact(
        ("ma2_toy",), "Figure 11. MA(2) on the toy series", f"{_MA2} The dotted line is the truth."
    ),
    "fig12_ma2_flux": Artefact(("ma2_flux",), "Figure 12. MA(2) on the stellar flux", _MA2),
    "fig13_mixture": Artefact(
        ("mixture",),
        "Figure 13. The counter-example",
        "The prior, the exact posterior, and draws from rejection ABC and from one ABC-Gibbs "
        "chain, over the outline of the exact posterior. Updating one coordinate at a time, a "
        "chain cannot pass from the upright bars to the level ones.",
    ),
    "heat_score_curves": Artefact(
        ("heat_scores",),
        "Heat equation: the predictive distance against the table's size",
        "The scripts reading, with the same number of draws at every point. The paper states a "
        "table of 40 for ABC-Gibbs, and 800,000 for rejection has the same cost.",
    ),
    "error_efficiency": Artefact(
        ("efficiency", "scaling"),
        "Error against cost, and against the number of groups",
        f"Normal model. {_ERROR} Points are means over runs, and bars one standard error. The "
        "dashed line is the error that as many exact, independent draws would show. A cross "
        "marks a sampler that collapsed to a point, whose error says nothing of a posterior.",
    ),
}

TABLES = {
    "agreement": Artefact(
        _OF_THE_PAPER,
        "Agreement with the reference",
        "Each predictive distance, and each number of the table of posteriors, beside the "
        "reference's. error is the Monte Carlo standard error of their difference, and allowed the "
        "largest difference that agrees. It is set so that a sound build has any row that differs "
        "about one time in a hundred, at most.",
    ),
    "posteriors": Artefact(
        _OF_THE_PAPER,
        "Means and standard deviations of the posteriors",
        "Means over runs. sd_run is the Monte Carlo error of one run's value, and degrees are the "
        "degrees of freedom with which that is known. Of a parameter with many groups or elements, "
        "the first and the last that are stored are listed.",
    ),
    "claims": Artefact(
        ("normal", "gk", "heat", "heat_sweep", "ma2_toy", "ma2_flux", "mixture"),
        "The paper's claims",
        "Each verdict is computed from the stored runs by the rule beside it. ± is a Monte Carlo "
        "standard error, and a claim is inconclusive if the 98% interval of its measurement holds "
        "the threshold. An error in sd is a Wasserstein distance to the exact posterior, in exact "
        "standard deviations.",
    ),
    "predictive_distance": Artefact(
        ("heat", "ma2_toy", "ma2_flux", "studies"),
        "Posterior-predictive distance",
        "The mean distance between the observed data and data simulated from the posterior "
        "draws; lower is better. sd_predictive is the spread over predictive repeats of one "
        "posterior sample, and se_runs the standard error over independent runs. Simulations are "
        "per run. Published values stand beside the scripts reading, which is what the authors "
        "ran. The text reading of MA(2) uses other distances, so it is on another scale.",
    ),
    "normal_accuracy": Artefact(
        ("normal",),
        "Normal model against its exact posterior",
        "Means over runs of the posterior mean, the standard deviation and the Wasserstein "
        "distance to the exact posterior. Rejection ABC is listed under the table size of the "
        "ABC-Gibbs run whose cost it matches. The fewer the draws, the more of the "
        "distance is Monte Carlo error.",
    ),
    "heat_exact": Artefact(
        ("heat",),
        "Heat equation against its exact posterior",
        "The simulator is a solve plus Normal noise, so its likelihood is known, and is the same "
        "in both readings. Values are means over runs. mean_error is the error of a posterior "
        "mean in exact standard deviations, and sd_ratio a standard deviation over the exact "
        "one; both are averaged over the 20 conductivities.",
    ),
    "heat_scores": Artefact(
        ("heat_scores",),
        "Heat equation: the predictive distance for each table",
        "The scripts reading, means over runs. The table of ABC-Gibbs is that of one update, and "
        "that of rejection is all its simulations.",
    ),
    "flux_fit": Artefact(
        ("ma2_flux",),
        "How far an MA(2) model fits the flux",
        "For each series: its lag-1 autocorrelation, and the variance of every third "
        "observation. Then, from ABC-Gibbs in the text reading, the medians of σ², of the "
        "variance that the fit implies, and of the distance that the σ step achieved. A run is "
        "stuck if the two variances differ by more than a factor of 3.",
    ),
    "efficiency": Artefact(
        ("efficiency",),
        "Error against simulations spent",
        f"Normal model, means over runs. {_ERROR} error_floor is what as many exact, independent "
        "draws would show.",
    ),
    "savings": Artefact(
        ("efficiency",),
        "What the regression step saves",
        "Each best-of-N setting beside the cheapest regression setting whose error is no larger. "
        "The saving is the ratio of their simulations; nothing is interpolated, so it is an "
        "underestimate where the regression's error is well below. Near the error floor, Monte "
        "Carlo noise decides the match.",
    ),
    "scaling": Artefact(
        ("scaling",),
        "Error against the number of groups",
        f"Normal model, means over runs. {_ERROR} The ratios are of the posterior standard "
        "deviation to the exact one.",
    ),
    "ma2_accuracy": Artefact(
        ("ma2_accuracy",),
        "MA(2) against its exact posterior",
        "The toy series in the text reading, means over runs. The error is the Wasserstein "
        "distance to the exact marginal posterior, averaged over a parameter's series and "
        "components; worst_mean_error is the largest error of their means. Both are in exact "
        "standard deviations, and sd_ratio is the mean standard deviation over the exact one. "
        "gibbs is the paper's step. The surrogate learns from the whole series, and the other "
        "methods match the paper's summaries.",
    ),
    "simulations": Artefact(
        EXPERIMENTS,
        "Simulations spent",
        "Means per run, as the samplers counted them, warm-up included. A simulation is one "
        "group of observed data: one series, or one solution of the heat equation. Latent "
        "simulations are those of parameters, made to update their parents. A run of the heat "
        "sweep holds all its repeats.",
    ),
}


def is_about(figure: str, experiments: Collection[str]) -> bool:
    """Tell whether a figure belongs in the report of a build of these experiments."""
    if figure in _GRAPHS:
        return any(experiment in experiments for experiment in _GRAPHS[figure])
    return all(experiment in experiments for experiment in FIGURES[figure].experiments)
