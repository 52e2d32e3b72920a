"""The schema of a stored likelihood: its parts, their fields, and the names of its noises.

The names in this file are the stored format, and never change. The code's may:

- If a class is renamed or moved, change its ``home``.
- If an attribute is renamed, map its stored name to the new one in ``attributes``.
- If a class gains state, or a field changes its meaning, raise ``FORMAT_VERSION``. Give a new field
  the value that earlier formats imply, in ``defaults``.

A new kind of likelihood that is stored adds a `Part` for each of its classes. Nothing else here
depends on the kind.

Classes are named and not imported, so that reading a run loads only the kinds that it holds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any

# Format 1 had no ``fingerprint``, and knew its simulator by ``probes``. Format 2 had no ``knots``.
FORMAT_VERSION = 3


@dataclass(frozen=True)
class Part:
    """One kind of stored object, and the class that stands for it in the code."""

    home: str  # the class, as "module:name"
    fields: tuple[str, ...]
    attributes: Mapping[str, str] = field(default_factory=dict)  # where unlike the field's name
    defaults: Mapping[str, Any] = field(default_factory=dict)  # of fields that a file may lack
    code: tuple[str, ...] = ()  # fields that hold the user's code, and so are stored as null

    def attribute(self, stored_name: str) -> str:
        """Return the name that a stored field has in the class."""
        return self.attributes.get(stored_name, stored_name)


# A *feature* is a number at unit size, made from a parent, a covariate or an earlier value.
# A *pattern* is a digest of a group's length and covariates.
PARTS = {
    # What every likelihood has
    "Trained": Part(
        "abcg.likelihood.trained:Trained",
        (
            "likelihood",  # of any kind that follows protocol.Fitted
            "replicates",  # the same, each fitted to a part of the simulations
            "inflation",  # turns their mean square change into the error's variance; or NaN
            "covariates",  # Covariates
            "ellipsoid",  # an Ellipsoid, or null for an emulator
            "misfit",  # what the fit's test found, in posterior sds
            "simulations",  # how many it was fitted to
            "probes",  # a list of Probe, if it comes from format 1
            "fingerprint",  # the Samples of its simulator, and of its summaries or its noise
        ),
        attributes={"probes": "recorded_calls"},
        defaults={"fingerprint": ()},
    ),
    # A run's group ``fingerprint`` is a list of Samples too.
    "Samples": Part(
        "abcg.simulation.fingerprint.samples:Samples",
        (
            # "node" for a simulator, "the fused simulator of", "the prior of", "derived",
            # "the summary of", or "the simulator of" for the numbers of an emulator's noise
            "role",
            "name",  # of the function's node
            "inputs",  # the names of its arguments
            "calls",  # a list of Sample
            "repeats",  # whether it was seen to give the same result twice
        ),
    ),
    "Sample": Part(
        "abcg.simulation.fingerprint.samples:Sample",
        (
            "stream",  # the entropy and then the spawn key of a SeedSequence, for SFC64
            "size",  # as the function takes it
            "inputs",  # by name; a plain number is an array with no axes
            "simulations",  # the groups of data that it costs
            "result",  # all its numbers, in a row
        ),
    ),
    "Probe": Part(
        "abcg.likelihood.recorded_calls:RecordedCall",
        (
            "path",  # the seed and the stream of one call of the simulator
            "group",  # its group's columns, value, lengths, rows and crossed groups
            "parents",  # by name: (rows, 1, *shape)
            "result",  # the data, their summary, or the numbers of their noise
        ),
    ),
    "Covariates": Part(
        "abcg.likelihood.trained:Covariates",
        (
            "few",  # for each covariate, whether it had only a few values
            "values",  # those, or else its least and greatest
            "longest",  # the most rows in a group
            "gaps",  # whether any value was missing
        ),
    ),
    "Ellipsoid": Part(
        "abcg.likelihood.trained:Ellipsoid",
        (
            "features",  # ParentFeatures
            "centre",  # of the features that were simulated
            "whitening",  # the matrix that makes them round
            "radius",  # within which the likelihood counts as learned
        ),
    ),
    "ParentFeatures": Part(
        "abcg.likelihood.features:ParentFeatures",
        (
            "positive",  # which parents also enter as logarithms
            "unit",  # which of those enter as logits instead
            "centre",  # of the parents, and then of their logarithms
            "size",  # likewise
            "low",  # the least of each feature that was simulated
            "high",  # and the greatest
        ),
    ),
    "RowFeatures": Part(
        "abcg.likelihood.features:RowFeatures",
        (
            "levels",  # the values of each column of text
            "summarised",  # whether the rows are those of a summary
            "rows_first",  # whether a matrix of data has its rows on its first axis
            "order_by",  # the covariate that orders a group's rows, or null
            "whole",  # which covariates are whole numbers
            "numeric",  # which may be limits
            "logged",  # which also enter as logarithms
            "knee",  # what is added to each before its logarithm
            "own",  # the Standardiser of the covariates
            "covariates",  # how many features they give
            "named",  # the places in a group that have an indicator
            "changing",  # which features change within a group
            "place",  # the Standardiser of the features of a row's place
        ),
        attributes={"own": "of_covariates"},
    ),
    "Standardiser": Part(
        "abcg.likelihood.features:Standardiser",
        (
            "varies",  # which columns are kept
            "constants",  # the values of the others
            "indicator",  # which of those kept are 0 or 1
            "centre",  # is subtracted from each
            "unit",  # and then divides it
        ),
    ),
    "Terms": Part(
        "abcg.likelihood.terms:Terms",
        (
            "parents",  # (terms, 2): features of the parents, from 1; 0 is the constant
            "row",  # (terms, 2): features of the row, likewise
            "weights",  # of each product of those four
        ),
    ),
    # A learned likelihood
    "LearnedLikelihood": Part(
        "abcg.likelihood.factorised:LearnedLikelihood",
        (
            "node",  # the name of the data
            "parents",  # ParentFeatures
            "rows",  # RowFeatures
            "factors",  # pairs: a response's features, and its Normal, Count or Network
            "constants",  # by index, the responses that never varied
            "shift",  # is added to the parents' features
            "remembers",  # whether a row depends on those before it
            "kind",  # "learned"
        ),
    ),
    "ResponseFeatures": Part(
        "abcg.likelihood.learned.responses:ResponseFeatures",
        (
            "response",  # its index in the row
            "scales",  # the Scale on which it sees each response
            "gaps",  # whether it is told which values are missing
            "series",  # whether it sees earlier rows
            "centre",  # of the features of those
            "size",  # likewise
        ),
    ),
    "SuccessFeatures": Part(
        "abcg.likelihood.success:SuccessFeatures",
        ("covariates",),  # how many features of a group's first row predict that it works
    ),
    "Scale": Part(
        "abcg.likelihood.learned.scale:Scale",
        (
            "step",  # of the grid that the values lie on, or 0
            "levels",  # a few values that lie on no grid, or null
            "masses",  # a list of Mass
            "categorical",  # whether every value is one of those
            "bounds",  # a list of Bound
            "warp",  # "none", "root", "log", "logit" or "bounded"
            "least",  # what a zero is taken for in a logarithm
            "centre",  # of the warped values
            "unit",  # likewise
            "knee",  # beyond so many units, the scale grows like a logarithm
        ),
    ),
    "Mass": Part(
        "abcg.likelihood.learned.masses:Mass",
        (
            "value",  # where it lies: one number, or one for each key
            "column",  # or else the index of the row's number at which it lies
            "keys",  # the sets of covariates, each as one number; or null
            "covariates",  # how many make a key
            "side",  # −1 or 1 if it takes the tail on that side, and otherwise 0
        ),
    ),
    "Bound": Part(
        "abcg.likelihood.learned.bounds:Bound",
        (
            "side",  # −1 below the values, and 1 above them
            "weights",  # of 1, the parents and their logarithms, by 1 and the row's numbers
            "unscaled",  # the centre and the size that turn features into parents
            "log",  # whether the weights give its logarithm
            "softness",  # the gap within which it is not known
        ),
    ),
    "Normal": Part(
        "abcg.likelihood.learned.linear:NormalRegression",
        (
            "scale",  # the Scale on which the response is normal
            "mean",  # Terms
            "log_variance",  # Terms
        ),
    ),
    "Count": Part(
        "abcg.likelihood.counts:CountRegression",
        (
            "link",  # Terms: the log of a Poisson's mean, or a binomial's logit
            "largest",  # the most weight that one example had
            "trials",  # a binomial's, or null
            "column",  # or else the index of the row's number that gives them
        ),
    ),
    "Network": Part(
        "abcg.likelihood.learned.network:Network",
        (
            "scale",  # Scale
            "weights",  # the hidden layers, the head and the straight path; biases last in each
            "baseline",  # Baseline
            "past",  # how many of the last features are of earlier rows
        ),
    ),
    "Baseline": Part(
        "abcg.likelihood.learned.network:Baseline",
        (
            "line",  # the slopes of a first linear fit
            "offset",  # its intercept
            "unit",  # the sd of its residuals
            "used",  # which features the network sees
            "shaped",  # whether it sets the density's shape
        ),
    ),
    # An emulated likelihood
    "EmulatedLikelihood": Part(
        "abcg.likelihood.emulated.likelihood:EmulatedLikelihood",
        (
            "node",  # the name of the data
            "noise",  # null: it is read from the simulator again
            "form",  # the noise's distributions and maps, by their names in NOISES
            "rows",  # RowFeatures
            "emulators",  # for each number of the noise: Known, Linear, LinearByRow or Surface
            "patterns",  # those of its table, and whether each was simulated
            "pins",  # by pattern, the numbers that are copied to their last bit
            "region",  # a Region, or null
            "success",  # a LearnedLikelihood of whether a simulation works, or null
            "tempering",  # by which each value of data raises its group's temperature
            "kind",  # "emulated"
        ),
        code=("noise",),
    ),
    "Region": Part(
        "abcg.likelihood.emulated.likelihood:Region",
        (
            "relevant",  # which parents the surfaces depend on
            "features",  # their ParentFeatures
        ),
    ),
    "Link": Part(
        "abcg.likelihood.emulated.link:Link",
        (
            "name",  # "identity", "log", "logit" or "asinh"
            "knee",  # divides the number first
            "limits",  # the number's least and greatest, or null
        ),
    ),
    "Known": Part(
        "abcg.likelihood.emulated.formulas:Known",
        ("source",),  # a constant, the name of a covariate, or the rows by pattern
    ),
    "Basis": Part(
        "abcg.likelihood.emulated.formulas:Basis",
        (
            "logs",  # the indices of the parents whose logarithms are added
            "exps",  # and of those whose exponentials are
            "centre",  # of all those columns
            "size",  # likewise
        ),
    ),
    "Linear": Part(
        "abcg.likelihood.emulated.formulas:LinearFormula",
        (
            "link",  # Link
            "basis",  # Basis
            "levels",  # by the index of a covariate of whole numbers, those with an indicator
            "terms",  # Terms
        ),
    ),
    "LinearByRow": Part(
        "abcg.likelihood.emulated.formulas:LinearByRow",
        (
            "link",  # Link
            "basis",  # Basis
            "weights",  # by pattern: (1 + features, rows)
        ),
    ),
    "Surface": Part(
        "abcg.likelihood.emulated.surface:Surface",
        (
            "link",  # Link
            "coordinates",  # Coordinates
            "pooled",  # a Pooled process, or null
            "local",  # a Local one, which is added to that; or null
        ),
    ),
    "Coordinates": Part(
        "abcg.likelihood.emulated.surface:Coordinates",
        (
            "positive",  # which parents are taken as logarithms
            "centre",  # of each, after that
            "size",  # likewise
        ),
    ),
    "Pooled": Part(
        "abcg.likelihood.emulated.surface:Pooled",
        (
            "kernel",  # Kernel
            "centres",  # (centres, the parents and then a row's features), in length scales
            "weights",  # of each centre
            "mean",  # is added to their sum
            "knots",  # (knots, parents), between which that sum is interpolated; or null
        ),
        defaults={"knots": None},
    ),
    "Local": Part(
        "abcg.likelihood.emulated.surface:Local",
        (
            "kernel",  # Kernel
            "centres",  # by pattern: (centres, parents), in length scales
            "weights",  # by pattern: (centres, rows)
            "means",  # by pattern: (1, rows)
        ),
    ),
    "Kernel": Part(
        "abcg.likelihood.emulated.gaussian_process:Covariance",
        (
            "lengths",  # the squared exponential's scale for each input
            "nuggets",  # a and b of the nugget a + b × remoteness⁴
        ),
    ),
}

# The words of an emulated likelihood's ``form``, each with its class in ``tracing/``. A family that
# SciPy supplies has SciPy's name. The emulators give each one's numbers in order, so that order and
# their meaning are a part of the format too.
NOISES = {
    "Normal": "Normal",
    "Uniform": "Uniform",
    "Exponential": "Exponential",
    "VonMises": "VonMises",
    "Categorical": "Categorical",
    "Anything": "Anything",
    "Mixture": "Mixture",
    "Shift": "Shift",
    "Scale": "Rescale",
    "LocationScale": "LocationScale",
    "Power": "Power",
    "Exp": "Exp",
    "Expit": "Expit",
    "Probit": "Probit",
    "Sinh": "Sinh",
    "Inverse": "Inverse",
    "Cast": "Cast",
    "Fold": "Fold",
    "Wrap": "Wrap",
    "Floor": "Floor",
    "Truncate": "Truncate",
    "Below": "Below",
    "Bins": "Bins",
    "StepFunction": "StepFunction",
    "Censor": "Censor",
    "Select": "Select",
}
_WORD_OF_CLASS = {class_name: word for word, class_name in NOISES.items()}


def home_of(kind: type) -> str:
    """Return the name of a class, as a `Part` gives it."""
    return f"{kind.__module__}:{kind.__qualname__}"


def noise_name(noise: object) -> str:
    """Return the stored word for a distribution or a map."""
    if family := getattr(getattr(noise, "family", None), "name", None):
        return str(family)
    class_name = type(noise).__name__
    return _WORD_OF_CLASS.get(class_name, class_name)


def described(value: object) -> tuple[str, dict[str, Any]] | None:
    """Return an object's stored name and fields, if it is one of the schema's parts."""
    home = home_of(type(value))
    for name, part in PARTS.items():
        if part.home == home:
            return name, {
                field: None if field in part.code else getattr(value, part.attribute(field))
                for field in part.fields
            }
    return None


def built(name: str, fields: Mapping[str, Any]) -> object:
    """Return the object that a stored part stands for, without calling its constructor."""
    part = PARTS[name]
    fields = {**part.defaults, **fields}
    if fields.keys() != set(part.fields):
        raise ValueError(f"{name} has the fields {list(fields)}")
    kind = resolve_name(part.home)
    attributes = {part.attribute(field): value for field, value in fields.items()}
    if issubclass(kind, tuple):
        return kind(**attributes)
    instance = object.__new__(kind)  # some constructors take simulations, and fit them
    vars(instance).update(attributes)
    return instance
