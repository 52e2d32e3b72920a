"""Wrote `stored/`, when it was run in that folder with release 1.2.0. It is not to be run again."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import abcg

assert abcg.__version__ == "1.2.0"
user = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("models_1_2.py"))))
SHORT = {"draws": 20, "chains": 2, "seed": 1}

for name, model, settings in [
    ("network", user.waits(user.WAITS), {"likelihood": "learned", "budget": 4000}),
    ("regression", user.growth(user.POTS), {"likelihood": "learned", "budget": 6000}),
    ("emulator", user.uptake(user.POTS), {"budget": 1500}),
    ("rough_emulator", user.showers(user.POTS), {"budget": 500}),
    ("crossed", user.answers(user.ANSWERS), {}),
]:
    run = abcg.gibbs(model, **SHORT, **settings)
    abcg.save(abcg.log_likelihood(run, model, per="row"), f"{name}.netcdf")

model = user.line(user.POTS)
for name, fixed in {"sloped": None, "level": {"slope": 0.0}}.items():
    run = abcg.gibbs(model, draws=100, chains=2, seed=1, check=False, fixed=fixed)
    abcg.save(abcg.log_likelihood(run, model), f"{name}.netcdf")
abcg.save(abcg.sample_prior(model, draws=20, seed=1), "prior.netcdf")
abcg.save(abcg.gibbs(model, store=["slope"], **SHORT), "moments.netcdf")

for name, (sampler, settings) in user.CHECKPOINTS.items():
    sampler(user.slow(user.SITES), checkpoint=name, seed=11, **settings)
