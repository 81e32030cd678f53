"""Every task, and every method on it. A new one joins the contract with a line in `WAYS`."""

import gymnasium
import numpy as np
import torch
from torch import nn

import psotrain
from psotrain.nn.planning.settings import GuideSettings
from tests.helpers import mlp


class Model(nn.Module):
    """It has a frozen gain, and a head that is never called."""

    def __init__(self, outputs):
        super().__init__()
        self.body, self.critic = mlp(2, 6, outputs), nn.Linear(2, 1)
        self.gain = nn.Parameter(torch.ones(outputs), requires_grad=False)

    def forward(self, x):
        return self.body(x) * self.gain


class Task:
    """The user's code passes its costs through `hook`. Inputs are `scale * (x + shift)`.

    Attributes:
        good: A loss that only a model which has learnt the task reaches.
    """

    outputs, has_hook = 1, True

    def __init__(self, options, device="cpu", hook=lambda costs: costs, scale=1, shift=0):
        self.options, self.device, self.hook = options | {"seed": 0}, device, hook
        self.raw = lambda x: scale * (x + shift)
        self.x = 2 * torch.rand(48, 2, generator=torch.Generator().manual_seed(0)) - 1
        self.data = self.rows()

    def model(self):
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            return Model(self.outputs)

    def train(self, model=None, share=1.0, **options):
        """Spend a share of the usual budget, or with None, what `options` allow."""
        options = self.options | {"device": self.device} | options
        budget = options.pop("budget", self.budget)
        options[f"max_{self.unit}"] = share and round(share * budget)
        return self.call(self.model() if model is None else model, **options)


class Regression(Task):
    unit, budget, good = "evals", 1200, 0.1

    def rows(self):
        return self.raw(self.x), self.x[:, :1] - self.x[:, 1:]

    def loss_fn(self, output, target):
        return self.hook((output - target).square().mean())

    def call(self, model, **options):
        return psotrain.fit(model, self.data, self.loss_fn, **options)

    def loss(self, model):
        return float((model(self.data[0]) - self.data[1]).detach().square().mean())


class PlainStack(Regression):
    """Torch's own layers and loss, which take every short cut."""

    has_hook, loss_fn = False, nn.MSELoss()

    def model(self):
        return super().model().body


class ErrorRate(Regression):
    outputs, good = 2, 0.15

    def rows(self):
        return self.raw(self.x), (self.x[:, 0] > self.x[:, 1]).long()

    def loss_fn(self, output, target):
        return self.hook((output.argmax(dim=1) != target).float().mean())

    def loss(self, model):
        return float((model(self.data[0]).argmax(dim=1) != self.data[1]).float().mean())


class Loop(Task):
    unit, budget, good, outputs = "rollouts", 1600, 0.3, 2

    def rows(self):
        return (self.x,)

    def ends(self, model, x):
        for _ in range(2):
            x = x + model(self.raw(x)).clamp(-1, 1) / 2
        return x

    def costs(self, model, x):
        return self.ends(model, x).square().sum(dim=1)

    def call(self, model, **options):
        def objective(model, x):
            return self.hook(self.costs(model, x))

        return psotrain.evolve(model, objective, self.x, **options)

    def loss(self, model):
        return float(self.costs(model, self.x).detach().mean())


class Trajectories(Loop):
    budget, has_hook = 4000, False

    def rows(self):
        self.x = self.x[:5]
        return (self.x,)

    def call(self, model, **options):
        def objective(model, x):
            return self.ends(model, x) * 2**0.5

        return psotrain.evolve(model, objective, self.x, residuals=True, **options)


class OneNumber(Loop):
    budget = 250

    def call(self, model, **options):
        x = self.x.to(self.device)
        return psotrain.evolve(model, lambda m: self.hook(self.costs(m, x).mean()), **options)


class Mirror(gymnasium.Env):
    """Four steps, each of which pays for repeating the difference of two numbers."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gymnasium.spaces.Box(-2, 2, (1,))

    def __init__(self, task):
        self.hook, self.x, self.seen = task.hook, task.x[:5].numpy(), task.data[0][:5].numpy()

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return self.seen[0], {}

    def step(self, action):
        miss, self.steps = action[0] - np.subtract(*self.x[self.steps]), self.steps + 1
        return self.seen[self.steps], -self.hook(miss**2 / 4), False, self.steps == 4, {}


class Episodes(Regression):
    unit, budget = "steps", 1600

    def call(self, model, **options):
        return psotrain.fit_policy(model, lambda: Mirror(self), **options)

    def loss(self, model):
        return float((model(self.data[0]).clamp(-2, 2) - self.data[1])[:4].detach().square().mean())


WAYS = {
    "swarm": (Regression, {"algorithm": "pso-rank", "readout": "search"}),
    "swarm on a stack": (PlainStack, {"algorithm": "pso", "readout": "search"}),
    "swarm on batches": (Regression, {"algorithm": "cso", "batch_size": 16, "budget": 2000}),
    "readout": (PlainStack, {"algorithm": "cma-es+readout", "budget": 300}),
    "subspace": (Regression, {"subspace": 1, "budget": 2000}),
    "box": (Regression, {"algorithm": "pso+box"}),
    "guide": (Regression, {"guide": GuideSettings(newton=False), "budget": 500}),
    "gauss-newton": (Regression, {"guide": True, "budget": 700}),
    "ensemble": (Regression, {"algorithm": "ensemble", "budget": 300}),
    "ensemble on batches": (PlainStack, {"algorithm": "ensemble", "batch_size": 16, "budget": 300}),
    "ensemble in a box": (PlainStack, {"algorithm": "ensemble", "bounds": (-2, 2), "budget": 200}),
    "ensemble on a surrogate": (ErrorRate, {"algorithm": "ensemble", "budget": 300}),
    "residuals": (Trajectories, {}),
    "backprop": (Regression, {"guide": "backprop", "budget": 400}),
    "surrogate": (ErrorRate, {"budget": 900}),
    "pairs": (Loop, {"algorithm": "cso+guide"}),
    "swarm on a loop": (Loop, {"algorithm": "pso-rank", "particles": 8, "budget": 4000}),
    "cma on one number": (OneNumber, {}),
    "pairs on episodes": (Episodes, {}),
    "swarm on episodes": (Episodes, {"algorithm": "cma-es"}),
}
