"""The sizes of populations from their genetic diversity, simulated by msprime.

    pip install ".[msprime]"
    abcg fit examples/coalescent.py:coalescent examples/coalescent.csv --output coalescent.nc \
        --budget 2000 --checkpoint coalescent.work --cores 2

The data count the sites that vary among five individuals, at each of 12 loci in each population.
Recombination within a locus leaves their likelihood with no closed form. The counts are invented:
`variable_sites` wrote them for sizes of 4,000, 7,000, 10,000, 15,000 and 25,000.
"""

import msprime
import numpy as np
from scipy import stats

import abcg

INDIVIDUALS, LENGTH = 5, 10_000
MUTATION, RECOMBINATION = 1.5e-8, 2e-9  # for each site and generation


def variable_sites(rng, population_size, loci):
    seeds = rng.integers(1, 2**31, 1 + loci)  # msprime refuses a seed of 0
    ancestries = msprime.sim_ancestry(
        INDIVIDUALS,
        population_size=population_size,
        sequence_length=LENGTH,
        recombination_rate=RECOMBINATION,
        num_replicates=loci,
        random_seed=seeds[0],
        record_provenance=False,
    )
    return [
        msprime.sim_mutations(trees, MUTATION, random_seed=seed, record_provenance=False).num_sites
        for trees, seed in zip(ancestries, seeds[1:], strict=True)
    ]


def coalescent(data):
    model = abcg.Model()
    model.parameter(stats.lognorm(0.7, scale=10_000), name="typical_size")
    model.parameter(stats.uniform(0.1, 0.9), name="spread")

    @model.parameter(per="population")
    def population_size(rng, size, typical_size, spread):
        return rng.lognormal(np.log(typical_size), spread, size)

    @model.observed(data, per="population", vectorized=False)
    def sites(rng, size, population_size):
        return variable_sites(rng, population_size, loci=size[-1])

    return model
