"""The runs of the configured studies, listed without importing a sampler or a user's model."""

from collections.abc import Iterator
from pathlib import Path

from abcg.likelihood.kinds import KINDS
from abcg.runs import Run
from abcg.studies.artefacts import rivals
from abcg.studies.config import Config, model_file

STUDY = "abcg.studies.sampling:sample_study"
SLOW = {"budget", "checkpoint", "timeout"}  # settings that tell of a costly simulator


def study_runs(config: Config) -> Iterator[Run]:
    for name, study in config["studies"].items():
        files, model = {"data": Path(study["data"])}, study["model"]
        source = model_file(model)
        location, _, function = model.rpartition(":")
        if location.endswith(".py"):
            # The file goes by its content, so that moving a study does not make it stale.
            files["model_file"], model = source, function
        wanted = "log_likelihood" in study or rivals(config["studies"], name)
        pointwise = {"log_likelihood": study.get("log_likelihood", {})} if wanted else {}
        for method in study["methods"]:
            options = dict(study.get(method, {}))
            slow, folder = not SLOW.isdisjoint(options), options.pop("checkpoint", None)
            inputs = dict(files)
            if options.get("likelihood", "exact") not in KINDS:
                inputs["earlier_run"] = Path(options.pop("likelihood"))
            settings = {
                "model": model,
                "model_options": study["options"],
                "read": study["read"],
                "method": method,
                "options": options,
                "scored": 0 if slow else config["predictive_repeats"],
            }
            for number in range(study["runs"]):
                own = f"{name}/{method}/run_{number:03d}"
                first = method == study["methods"][0] and not number
                work = folder and Path(folder, own).expanduser().absolute()
                yield Run(
                    name=f"studies/{own}",
                    function=STUDY,
                    settings=settings | pointwise if first else settings,
                    inputs=inputs,
                    outputs=("samples", "distances"),
                    code=(source,),
                    cost=60.0,  # unknown, so start early
                    aids={"checkpoint": str(work)} if work else {},
                    divisible=slow,
                )
