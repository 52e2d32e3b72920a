"""Has a population kept its size, or has it grown? Choose a history, and then fit it.

    pip install ".[msprime]"
    python examples/histories.py

or, from the command:

    abcg simulate examples/histories.py:constant examples/histories.py:growth \
        examples/histories.csv --simulations 2000 --output histories.parquet --cores 2
    abcg choose histories.parquet --observed examples/histories.csv
    abcg fit-table histories.parquet --observed examples/histories.csv --rows-of growth -o growth.nc

The data summarise 10 loci in 10 individuals. They are invented: `summaries` made them from the seed
1, for a population that grew from 4,000 to 40,000 in the last 8,000 generations.
"""

from pathlib import Path

import msprime
import numpy as np
import pandas as pd
from scipy import stats

import abcg

INDIVIDUALS = 10
LOCI = 10  # which are unlinked, and do not recombine
LENGTH = 20_000  # of each locus, in sites
MUTATION = 1.5e-8  # for each site and generation
GROWTH_TIME = 8000  # generations


def summaries(rng, present, ancestral):
    """Simulate a sample from a population that grew exponentially, and summarise its variation."""
    history = msprime.Demography()
    rate = np.log(present / ancestral) / GROWTH_TIME
    history.add_population(initial_size=present, growth_rate=rate)
    history.add_population_parameters_change(GROWTH_TIME, initial_size=ancestral, growth_rate=0)
    genealogies = msprime.sim_ancestry(
        INDIVIDUALS,
        demography=history,
        num_replicates=LOCI,
        random_seed=rng.integers(1, 2**31),  # msprime refuses a seed of 0
        record_provenance=False,
    )
    # The mutations that i genomes share are Poisson, given the length of the branches above i.
    branches = [
        trees.allele_frequency_spectrum(mode="branch", polarised=True)[1:-1]
        for trees in genealogies
    ]
    spectra = rng.poisson(MUTATION * LENGTH * np.array(branches))
    genomes = 2 * INDIVIDUALS
    carriers = np.arange(1, genomes)
    diversity = spectra @ (carriers * (genomes - carriers)) * 2 / (genomes * (genomes - 1) * LENGTH)
    return {
        "sites": spectra.sum(),
        "singletons": spectra[:, 0].sum(),
        "doubletons": spectra[:, 1].sum(),
        "diversity": diversity.mean(),
        "diversity_sd": diversity.std(),
    }


def constant(data: pd.DataFrame):
    """A population that has always had one size."""
    model = abcg.Model()
    model.parameter(stats.loguniform(2000, 50_000), name="population")

    @model.observed(data.iloc[0], vectorized=False)
    def variation(rng, size, population):
        return summaries(rng, population, population)

    return model


def growth(data: pd.DataFrame):
    """A population that has lately grown by some factor."""
    model = abcg.Model()
    model.parameter(stats.loguniform(1000, 25_000), name="ancestral")
    model.parameter(stats.loguniform(3, 100), name="factor")

    @model.observed(data.iloc[0], vectorized=False)
    def variation(rng, size, ancestral, factor):
        return summaries(rng, factor * ancestral, ancestral)

    return model


def choose_and_fit(simulations=2000, seed=1):
    """Return the probabilities of the two histories, and a run of the likelier."""
    data = abcg.read_frame(Path(__file__).with_suffix(".csv"))
    models = {"constant": constant(data), "growth": growth(data)}
    table = abcg.simulate_table(models, simulations=simulations, seed=seed)
    choice = abcg.choose_model(table, data, seed=seed)
    likelier = choice["probability"].idxmax()
    return choice, abcg.fit_table(table[table["model"] == likelier], data, seed=seed)


if __name__ == "__main__":
    choice, run = choose_and_fit()
    print(choice.round(3), abcg.summarize(run).round(2), sep="\n\n")
