"""Whether the ranks of a calibration are uniform, and what it means if they are not.

The test is Neyman's smooth test. Under uniformity, the means of the first three Legendre
polynomials of the ranks are independent and normal. They stand for a shift of the posterior, a
wrong spread, and a skew.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import stats

from abcg.graph.values import Array
from abcg.graph.wording import first_few

RANKS = 99  # the draws that the truth is ranked among, so that a rank is from 0 to 99
FALSE_ALARM = 0.01  # the chance that an exact sampler fails, over all the quantities together
DETECTABLE_SHIFT = 4.5  # in standard errors, which the test will seldom miss


def rank_of_truth(rng: np.random.Generator, truth: float, draws: Array) -> int:
    """Count the draws below the truth. Ties are broken at random."""
    return int((draws < truth).sum() + rng.integers((draws == truth).sum() + 1))


def p_values(rng: np.random.Generator, ranks: Array) -> Array:
    """Test the ranks (replicates, quantities) of each quantity for uniformity."""
    uniform = (ranks + rng.random(ranks.shape)) / (RANKS + 1)
    orthonormal = np.polynomial.legendre.legvander(2 * uniform - 1, 3)[..., 1:] * np.sqrt([3, 5, 7])
    return stats.chi2.sf(len(ranks) * np.square(orthonormal.mean(axis=0)).sum(axis=-1), df=3)


def failures(p_values: Array) -> list[int]:
    """List the quantities that fail after Bonferroni's correction, the clearest first."""
    return [
        index for index in np.argsort(p_values) if p_values[index] < FALSE_ALARM / len(p_values)
    ]


def coverage(ranks: Array, levels: Sequence[float]) -> Array:
    """Return how often the truth lay in each central interval: (quantities, levels)."""
    from_the_median = np.abs((ranks + 0.5) / (RANKS + 1) - 0.5)
    return np.stack([(from_the_median < level / 2).mean(axis=0) for level in levels], axis=1)


def explanation(
    names: Sequence[str], ranks: Array, failed: Sequence[int], misfits: Collection[str]
) -> str:
    """Say in words what the test found. ``misfits`` names the quantities that are no parameters."""
    if not failed:
        # A shift of δ sds moves the first term of the test by about δ √n.
        unseen_bias = DETECTABLE_SHIFT / np.sqrt(len(ranks))
        return (
            f"No sign of miscalibration in {len(ranks)} simulated data sets. A bias smaller than "
            f"about {unseen_bias:.2f} posterior sd could have gone unseen."
        )
    names_by_fault: dict[str, list[str]] = {}
    for index in failed:
        fault = _fault(ranks[:, index], is_misfit=names[index] in misfits)
        names_by_fault.setdefault(fault, []).append(names[index])
    listed = "; ".join(f"{fault} ({first_few(which)})" for fault, which in names_by_fault.items())
    return (
        f"Do not trust these settings: {listed}. Use larger tables, more informative summaries "
        "or longer chains, and calibrate again."
    )


def _fault(ranks: Array, is_misfit: bool) -> str:
    """Describe how one quantity's ranks depart from uniformity, by the test's first two terms."""
    centred = 2 * (ranks + 0.5) / (RANKS + 1) - 1
    shift = np.sqrt(3) * centred.mean()
    spread = np.sqrt(5) * (1.5 * centred**2 - 0.5).mean()
    if is_misfit:
        return f"the draws fit the data {'worse' if shift < 0 else 'better'} than the truth does"
    if abs(shift) > abs(spread):
        return f"the posterior is too {'low' if shift > 0 else 'high'}"
    return f"the posterior is too {'narrow' if spread > 0 else 'wide'}"
