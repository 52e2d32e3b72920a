"""The runs of the configured studies, listed without importing a sampler or a user's model."""

from collections.abc import Iterator
from pathlib import Path

from abcg.io import transport
from abcg.io.loading import source_file
from abcg.likelihood.kinds import KINDS
from abcg.runs import Run
from abcg.studies.artefacts import rivals
from abcg.studies.config import Config

STUDY = "abcg.studies.sampling:sample_study"
_SIGNS_OF_A_SLOW_SIMULATOR = {"budget", "checkpoint", "timeout"}  # among a method's settings
_ASSUMED_SECONDS = 60.0  # a user's run may be long, so it starts before most of the paper's


def study_runs(config: Config) -> Iterator[Run]:
    """Yield every run of every study."""
    for name, study in config["studies"].items():
        for method in study["methods"]:
            yield from _method_runs(config, name, method)


def _method_runs(config: Config, name: str, method: str) -> Iterator[Run]:
    """Yield the runs of one method. Their settings are the arguments of `sample_study`."""
    study = config["studies"][name]
    inputs = {"data": Path(study["data"])}
    model = study["model"]
    source = source_file(model)
    location, _, function = model.rpartition(":")
    if location.endswith(".py"):
        # The file goes by its content, so that moving a study does not make it stale.
        inputs["model_file"] = source
        model = function

    options = dict(study.get(method, {}))
    is_slow = not _SIGNS_OF_A_SLOW_SIMULATOR.isdisjoint(options)
    checkpoint = options.pop("checkpoint", None)
    if options.get("likelihood") not in (None, *KINDS):
        inputs["earlier_run"] = Path(options.pop("likelihood"))
    settings = {
        "model": model,
        "model_options": transport.encode(study["options"]),
        "read": study["read"],
        "method": method,
        "options": options,
        "scored": 0 if is_slow else config["predictive_repeats"],
    }
    settings_of_first = dict(settings)
    is_compared = "log_likelihood" in study or rivals(config["studies"], name)
    if is_compared and method == study["methods"][0]:
        settings_of_first["log_likelihood"] = study.get("log_likelihood", {})

    for number in range(study["runs"]):
        run_name = f"{name}/{method}/run_{number:03d}"
        aids = {}
        if checkpoint:
            aids["checkpoint"] = str(Path(checkpoint, run_name).expanduser().absolute())
        yield Run(
            name=f"studies/{run_name}",
            function=STUDY,
            settings=settings_of_first if number == 0 else settings,
            inputs=inputs,
            outputs=("samples", "distances"),
            code=(source,),
            cost=_ASSUMED_SECONDS,
            aids=aids,
            divisible=is_slow,
            study=name,
            model_folder=source.parent,
        )
