"""Device cleanliness, shown without a GPU; and the tests that need one."""

import pytest
import torch
from torch import nn

import psotrain
from psotrain import SwarmOptimizer, fit, functions, minimize
from psotrain.algorithms.registry import resolve
from psotrain.minimising.box import Box
from psotrain.nn.data.batch import Batch
from psotrain.nn.methods.swarm import SwarmSearch
from psotrain.nn.model.network import Network
from psotrain.nn.scaling.preconditioner import Preconditioner
from psotrain.nn.scoring.evaluators import build_evaluator
from psotrain.nn.supervised.scaling import measure_preconditioner
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.task import DataTask
from psotrain.support.nested import tensors_in
from psotrain.support.stored import placed
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.engine import Engine, answer
from psotrain.swarm.random import NoiseTable
from psotrain.swarm.spaces.steps import StepControl
from tests.helpers import at, mlp, needs_cuda, sphere

META, MSE = torch.device("meta"), nn.MSELoss()


def regression():
    x = torch.randn(64, 3)
    return x, x.tanh()


@pytest.mark.slow
@pytest.mark.parametrize("name", psotrain.list_algorithms())
def test_no_tensor_is_made_on_the_default_device(name):
    """With meta as the default, a stray tensor has no values, and the result cannot be the same."""
    data, f = regression(), functions.get("griewank", 4, rotate=True)

    def run(model):
        options = {
            "algorithm": name,
            "particles": 6,
            "max_evals": 400,
            "seed": 0,
            "callback": at(13),
        }
        found = minimize(f, f.bounds, dim=4, runs=2, device="cpu", **options)
        trained = fit(model, data, MSE, batch_size=16, subspace=2, validation=data, **options)
        return found.best_x.tolist(), trained.best_x.tolist()

    model, twin = mlp(3, 4, 3), mlp(3, 4, 3)
    twin.load_state_dict(model.state_dict())
    with META:
        found = run(model)
    assert found == run(twin)


@pytest.mark.parametrize("readout", ["search", "solve"])
@pytest.mark.parametrize("kind", [nn.Sequential, type("Custom", (nn.Sequential,), {})])
def test_nor_by_the_set_up_of_a_full_batch(readout, kind):
    data, model = regression(), kind(*mlp(3, 4, 3))
    with META:
        result = fit(model, data, MSE, readout=readout, max_evals=900, seed=0)
        loss = SwarmOptimizer(model.parameters(), seed=0).step(lambda: MSE(model(data[0]), data[1]))
    assert loss - 1e-6 <= result.best_loss < 0.2


@pytest.mark.parametrize("name", ["pso", "pso-rank", "constriction", "es"])
@pytest.mark.parametrize("in_training", [False, True])
def test_a_generation_never_waits_for_the_device(name, in_training):
    """The meta device raises on reading a value, and on meeting a CPU tensor."""
    space = Box((-1, 1), 5, None, None, META, torch.float32)
    if in_training:
        space = StepControl(5, 0.1, 0.45, META, torch.float32)
        space.is_steady = False
    engine = Engine(
        resolve(name), space, Budget(999, 60, 1 if in_training else 3), None, 0, NoiseTable
    )
    for _ in range(4):
        answer(engine.generation(), sphere)
        assert engine.stop_reason is None and engine.status().evals > 0
        state = engine.state()
    answer(engine.rescore(), sphere)
    assert all(x.is_meta for x in tensors_in([state["swarm"], state["memory"]]))


@pytest.mark.parametrize("path", ["stack", "tuned", "taped", "loop"])
@pytest.mark.parametrize(
    ("loss_fn", "readout"),
    [
        (MSE, "search"),
        (MSE, "solve"),
        (nn.L1Loss(), "solve"),
        (nn.HuberLoss(), "search"),
        (nn.CrossEntropyLoss(), "search"),
    ],
)
def test_nor_does_an_evaluator(path, loss_fn, readout):
    x, model = torch.randn(600, 3), mlp(3, 2, 4)
    y = (
        torch.randint(4, (600,))
        if isinstance(loss_fn, nn.CrossEntropyLoss)
        else torch.randn(600, 4)
    )
    setup = TrainingSetup(Network(model), (x, y), loss_fn, 0).arranged(readout == "solve")
    frame = measure_preconditioner(setup, {n: p.detach() for n, p in setup.searched.items()}, True)
    frame = Preconditioner.from_state(placed(frame.state(), META))
    assert setup.traits.solvable_layer is (model[2] if y.ndim > 1 else None)  # Tried out by now.
    setup.traits.network = Network(model.to(META))
    evaluator = build_evaluator(setup.traits, path, setup.readout)
    weights = frame.weights(torch.empty(5, frame.layout.dim, device=META))
    losses = evaluator(weights, Batch((x.to(META),), y.to(META)), 5)
    assert losses.is_meta and losses.shape == (5,)


@pytest.mark.parametrize("name", [n for n in functions.names() if n != "cec2005/f4"])
def test_functions_stay_on_the_device(name):
    assert functions.get(name, 10)(torch.empty(3, 10, device=META)).is_meta


@needs_cuda
@pytest.mark.parametrize("name", psotrain.list_algorithms())
def test_on_cuda_it_minimises_trains_and_resumes(name, tmp_path):
    options = {"algorithm": name, "max_evals": 6000, "seed": 0, "device": "cuda"}
    whole = minimize(sphere, (-1, 2), dim=3, **options)
    assert whole.best_x.is_cuda and whole.best_loss < 0.01
    path = tmp_path / "run.pt"
    minimize(
        sphere, (-1, 2), dim=3, checkpoint=path, callback=lambda s: s.generation == 3, **options
    )
    assert minimize(sphere, (-1, 2), dim=3, checkpoint=path, **options).best_x.equal(whole.best_x)
    (x, y), model = regression(), mlp(3, 6, 3)
    assert fit(model, (x, y), MSE, **options).best_loss == pytest.approx(
        MSE(model(x), y).item(), rel=0.01
    )


@needs_cuda
@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
@pytest.mark.parametrize("name", ["pso", "pso-rank"])
def test_on_cuda_a_generation_does_not_synchronise(name):
    setup = TrainingSetup(Network(mlp(3, 6, 3).cuda()), regression(), MSE, seed=0)
    search = SwarmSearch(DataTask(setup, Budget(9999, None)), resolve(name))
    search.start(setup.start)
    for _ in range(8):  # A graph's first replays are checked.
        search.step()
    torch.cuda.set_sync_debug_mode("error")
    try:
        for _ in range(5):
            search.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert search.engine.swarm.generation == 13
