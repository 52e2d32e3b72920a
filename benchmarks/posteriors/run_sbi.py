"""One of three models, fitted by sbi as its tutorial on several rounds does.

    python run_sbi.py MODEL COLUMNS.npz OUTPUT.npz NPE|NLE BUDGET

It runs in an environment of its own, without abcg. sbi sees one vector of parameters and one of
data, so a simulation costs as many of the budget's groups as the data have. It gets the scales as
logarithms, so that no draw is out of bounds. The networks are its defaults. To keep a fit near two
minutes, training has a limit, and NLE's posterior is variational in place of the slice sampler's.
"""

import sys
import time

import numpy as np
import torch
from sbi.inference import NLE, NPE
from sbi.inference.posteriors.posterior_parameters import VIPosteriorParameters
from torch.distributions import Distribution, HalfCauchy, HalfNormal, Normal, constraints

ROUNDS, DRAWS = 2, 2000
MOST_EPOCHS, MOST_VARIATIONAL_STEPS = 300, 500


def dyestuff(draw, group, Yield):
    mean = draw("mean", Normal(1500, 1000))
    spread, noise = draw("spread", HalfNormal(100)), draw("noise", HalfNormal(100))
    return draw("batch_mean", Normal(mean, spread), group), noise, Yield


def schools(draw, group, estimate, se):
    mu, tau = draw("mu", Normal(0, 5)), draw("tau", HalfCauchy(5))
    return draw("theta", Normal(mu, tau), group), se, estimate


def theophylline(draw, group, Dose, Time, conc):
    def effect(name, centre):
        mean, sd = draw(f"mean_{name}", Normal(centre, 1)), draw(f"sd_{name}", HalfNormal(1))
        return draw(name, Normal(mean, sd), group).double().exp()

    ka, cl, ke = effect("log_ka", 0), effect("log_cl", -3), draw("log_ke", Normal(-2, 1)).exp()
    curve = Dose * ka * ke / (cl * (ka - ke)) * (torch.exp(-ke * Time) - torch.exp(-ka * Time))
    return curve.float(), draw("noise", HalfNormal(2)), conc


class Walk:
    """One pass through a model, which reads each parameter from the columns of θ or draws it."""

    def __init__(self, model, columns, rows, theta=None):
        self.rows, self.given, self.parts = rows, theta, []
        self.values, self.log_prior = {}, torch.zeros(rows)
        self.mean, self.sd, self.observed = model(self.draw, **columns)

    def draw(self, name, prior, group=None):
        width = 1 if group is None else int(group.max()) + 1
        positive = isinstance(prior, HalfNormal | HalfCauchy)
        if self.given is None:
            part = prior.expand((self.rows, width)).sample()
            part = part.log() if positive else part
        else:
            start = sum(earlier.shape[1] for earlier in self.parts)
            part = self.given[:, start : start + width]
        value = part.exp() if positive else part
        self.parts.append(part)
        self.values[name] = value[:, 0] if group is None else value
        self.log_prior = self.log_prior + (prior.log_prob(value) + positive * part).sum(dim=1)
        return value if group is None else value[:, group]


class Prior(Distribution):
    support = constraints.real_vector

    def __init__(self, model, columns):
        self.walk = lambda rows, theta=None: Walk(model, columns, rows, theta)
        super().__init__(event_shape=self.sample().shape, validate_args=False)

    def sample(self, sample_shape=()):
        parts = self.walk(torch.Size(sample_shape).numel()).parts
        return torch.cat(parts, dim=1).reshape(*sample_shape, -1)

    def log_prob(self, theta):
        flat = theta.reshape(-1, theta.shape[-1])
        return self.walk(len(flat), flat).log_prior.reshape(theta.shape[:-1])


def _main(name, source, target, method, budget):
    torch.manual_seed(1)
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    columns = {key: torch.tensor(c, dtype=torch.float32) for key, c in np.load(source).items()}
    columns["group"] = columns["group"].long()
    start, prior = time.process_time(), Prior(globals()[name], columns)
    count = int(budget) // (int(columns["group"].max()) + 1) // ROUNDS

    inference = {"NPE": NPE, "NLE": NLE}[method](prior, show_progress_bars=False)
    proposal, theta = prior, prior.sample((count,))
    for later in reversed(range(ROUNDS)):
        walk = prior.walk(len(theta), theta)
        x = walk.mean + walk.sd * torch.randn_like(walk.mean)
        origin = {"proposal": proposal} if method == "NPE" else {}
        inference.append_simulations(theta, x, **origin).train(max_num_epochs=MOST_EPOCHS)
        if method == "NPE":
            proposal = inference.build_posterior().set_default_x(walk.observed)
        else:
            proposal = inference.build_posterior(posterior_parameters=VIPosteriorParameters())
            proposal.set_default_x(walk.observed).train(
                max_num_iters=MOST_VARIATIONAL_STEPS, show_progress_bar=False, quality_control=False
            )
        theta = proposal.sample((count if later else DRAWS,), show_progress_bars=False)
    draws = {key: value.numpy()[None] for key, value in prior.walk(DRAWS, theta).values.items()}
    np.savez(target, seconds=time.process_time() - start, **draws)


if __name__ == "__main__":
    _main(*sys.argv[1:])
