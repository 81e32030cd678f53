"""An algorithm from outside the package, and a swarm that can be seen."""

import json
import pickle
import random
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import psotrain
from psotrain.algorithms import PSO, Algorithm, PSORank
from psotrain.algorithms.registry import REGISTRY
from psotrain.cli.main import main
from psotrain.swarm.rules.parts import grid_leaders

MINE = """
import torch
from psotrain.algorithms import Algorithm

class Mine(Algorithm):
    name = "mine"
    def step(self, swarm):
        r = torch.rand_like(swarm.x)
        yield from swarm.fly(swarm.accelerate(0.7, (1.5, swarm.p)) + PULL * r * (swarm.g - swarm.x))

PULL = 1.5
"""


@dataclass(frozen=True, kw_only=True)
class Careless(Algorithm):
    """It draws from every global generator, and works in place."""

    name = "careless"
    pull: float = 1.5

    def step(self, swarm):
        swarm.v *= 0.6 + 0.1 * random.random() + 0.1 * np.random.random()
        swarm.v += self.pull * torch.rand_like(swarm.x) * (swarm.g - swarm.x)
        swarm.v += self.pull * torch.rand_like(swarm.x) * (swarm.p - swarm.x)
        yield from swarm.fly(swarm.v)


def sphere(x):
    return x.square().sum(dim=1)


def run(algorithm, **options):
    options = {"dim": 3, "max_evals": 1500, "seed": 0} | options
    return psotrain.minimize(sphere, (-5, 5), algorithm=algorithm, **options)


def regression():
    torch.manual_seed(0)
    x = torch.randn(60, 2)
    return nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1)), (x, x[:, :1].sin())


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Own.py").write_text(MINE)
    return "Own.py:Mine"


def test_global_draws_follow_the_seed_and_are_left_alone():
    states = lambda: (torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[2])  # noqa: E731
    before, first = states(), run(Careless())
    assert states() == before
    torch.rand(3), random.random(), np.random.random()
    assert list(run(Careless()).history) == list(first.history)
    assert run(Careless(), seed=1).best_loss != first.best_loss < 1e-4


def test_it_resumes_exactly_and_a_checkpoint_asks_for_it(tmp_path):
    file = tmp_path / "run.pt"
    run(Careless(pull=1.2), checkpoint=file, callback=lambda status: status.generation == 7)
    with pytest.raises(ValueError, match="made by 'careless'"):
        psotrain.minimize(sphere, (-5, 5), dim=3, checkpoint=file)
    assert list(run(Careless(), checkpoint=file).history) == list(run(Careless(pull=1.2)).history)


def test_a_file_runs_in_every_entry_point(mine):
    assert run(mine).best_loss < 1e-4
    model, data = regression()
    assert psotrain.fit(model, data, nn.L1Loss(), algorithm=mine, max_evals=1500).best_loss < 0.2
    cost = lambda model, x: (model(x)[:, 0] - x[:, 1]).abs()  # noqa: E731
    before = cost(model, data[0]).mean().item()
    found = psotrain.evolve(model, cost, data[0], algorithm=mine, max_rollouts=20_000, seed=0)
    assert found.method == "mine" and found.best_loss < before / 2
    methods = [mine, f"{mine}+guide", Careless(pull=1.0)]
    report = psotrain.compare(model, data, nn.MSELoss(), methods, 1, max_evals=400)
    assert [row["ran"] for row in report.rows] == [
        *("mine+readout", "mine+guide", "careless(pull=1.0)+readout")
    ]
    assert main(["autoencode", "--methods", mine, "--ratios", "16", "--max-evals", "90"]) == 0


def test_bench_runs_a_changed_file_again(mine, tmp_path):
    def errors():
        options = ["--functions", "sphere", "--runs", "2", "--max-evals", "600", "--out", "out"]
        assert main(["bench", "--algorithms", f"pso,{mine}", *options]) == 0
        rows = json.loads((tmp_path / "out" / "results.json").read_text())["results"]
        assert [row["algorithm"] for row in rows] == ["pso", "mine"]
        return [row["errors"] for row in rows]

    first = errors()
    (tmp_path / "Own.py").write_text(MINE.replace("PULL = 1.5", "PULL = 0.5"))
    second = errors()
    assert first[0] == second[0] and first[1] != second[1]


def test_other_settings_get_rows_of_their_own(tmp_path):
    class Plain(Algorithm):
        def __init__(self, w=0.7):
            self.w = w

        def step(self, swarm):
            return swarm.fly(swarm.accelerate(self.w, (1.5, swarm.g)))

    rules = ["pso-rank", PSORank(), PSORank(alpha=0.9), Plain(), Plain(0.2)]
    found = psotrain.bench(
        rules, sphere, bounds=(-5, 5), dim=3, runs=4, max_evals=900, out=tmp_path, plot_format="pdf"
    )
    names = ["pso-rank", "pso-rank(alpha=0.9)", "Plain", "Plain(w=0.2)"]
    assert [row["algorithm"] for row in found.rows] == names
    for row, rule in zip(found.rows, rules[1:], strict=True):
        assert row["errors"] == run(rule, runs=4, max_evals=900).run_losses.tolist()
        assert row["curve"]["median"][-1] == pytest.approx(np.median(row["errors"]), 1e-3)
    assert (tmp_path / "convergence.pdf").read_bytes().startswith(b"%PDF")
    cells = next(x for x in (tmp_path / "table.tex").read_text().splitlines() if "sphere" in x)
    best = np.argmin([np.mean(row["errors"]) for row in found.rows])
    assert ["textbf" in cell for cell in cells.split("&")[1:]] == [i == best for i in range(4)]


def test_latex_signs_say_who_won(tmp_path):
    rules = [PSO(inertia=0.9), "cma-es", PSO(inertia=0.9, c1=0.0, c2=0.0)]
    psotrain.bench(rules, "sphere", dim=3, runs=6, max_evals=1500, out=tmp_path)
    cells = next(x for x in (tmp_path / "table.tex").read_text().splitlines() if "sphere" in x)
    assert [cell.strip(" \\}")[-1] for cell in cells.split("&")[1:]] == [")", "+", "-"]


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda self, swarm: None, "yield from swarm.fly"),
        (lambda self, swarm: (swarm.fly(swarm.v) for _ in "1"), "must say `yield from`"),
        (lambda self, swarm: swarm.probe(swarm.g) and swarm.fly(swarm.v), "must say `yield from`"),
        (lambda self, swarm: swarm.probe(swarm.x[0]), r"shape \[30, 3\]"),
    ],
)
def test_a_faulty_step_is_named(step, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(type("Faulty", (Algorithm,), {"step": step, "__module__": __name__})())


def test_the_grid_against_a_plain_loop():
    losses = torch.rand(2, 12, generator=torch.Generator().manual_seed(0))
    for run_, row, column in np.ndindex(2, 3, 4):
        steps = (0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)
        known = [(row + down) % 3 * 4 + (column + right) % 4 for down, right in steps]
        assert grid_leaders(losses)[run_, 4 * row + column] == min(
            known, key=losses[run_].__getitem__
        )


def test_fewer_neighbours_keep_a_swarm_wider():
    def diversity(topology):
        history = psotrain.SwarmHistory()
        rule = PSO(inertia=0.7, c1=1.5, c2=1.5, topology=topology)
        run(rule, dim=10, runs=10, particles=49, max_evals=4000, callback=history)
        return history.diversity[-1].median()

    assert diversity("global") < diversity("grid") < diversity("ring")


def test_the_view_is_the_swarm_that_was_scored():
    asked, seen = [], []

    def f(x):
        asked.append(x.clone())
        return sphere(x)

    def look(status):
        seen.append(status)
        assert torch.equal(status.swarm.positions[0], asked[-1])
        status.swarm.positions.zero_()

    found = psotrain.minimize(
        f, (-5, 5), dim=3, algorithm="pso", max_evals=1500, seed=0, callback=look
    )
    assert found.best_loss == run("pso").best_loss
    swarm = pickle.loads(pickle.dumps(seen[3])).swarm
    assert torch.equal(sphere(swarm.best_positions[0]), swarm.best_losses[0])
    x = swarm.positions[0].numpy()
    assert float(swarm.diversity) == pytest.approx(
        np.mean([np.linalg.norm(p - x.mean(0)) for p in x])
    )


def test_kept_statuses_do_not_hold_a_large_swarm():
    seen = []
    run("pso", dim=2000, max_evals=90, callback=seen.append)
    with pytest.raises(RuntimeError, match="callback itself"):
        seen[0].swarm.positions.sum()


def test_a_search_shows_its_swarm():
    search = psotrain.Search((-5, 5), dim=2, seed=0)
    search.tell(losses := sphere(points := search.ask()))
    assert torch.equal(search.swarm.positions[0], points)
    assert torch.equal(search.swarm.best_losses[0], losses)


def test_the_history_is_drawn_and_animated(tmp_path):
    found = run("pso", dim=2, max_evals=240, callback=(history := psotrain.SwarmHistory()))
    assert [float(x.min()) for x in history.best_losses] == list(found.history)
    line = history.plot(tmp_path / "swarm.svg").axes[0].lines[0]
    assert list(line.get_ydata()) == [float(x) for x in history.diversity]
    history.animate(sphere, tmp_path / "swarm.gif")
    with Image.open(tmp_path / "swarm.gif") as picture:
        assert picture.n_frames == 8
    run("pso", max_evals=60, callback=history)
    with pytest.raises(ValueError, match="this swarm has 3"):
        history.animate(sphere, tmp_path / "swarm.gif")


def test_the_animation_shows_a_best_point_that_a_probe_found(tmp_path, monkeypatch):
    class Peeking(Algorithm):
        def step(self, swarm):
            yield from swarm.probe(0 * swarm.g)

    titles = []
    monkeypatch.setattr("matplotlib.axes.Axes.set_title", lambda _, words: titles.append(words))
    run(Peeking(), dim=2, max_evals=31, callback=(history := psotrain.SwarmHistory()))
    history.animate(sphere, tmp_path / "swarm.gif")
    assert titles[-1] == "generation 2: best loss 0" and history.best_losses[-1].min() > 0


def test_bounds_give_the_published_rule(tmp_path):
    model, (x, y) = regression()
    model, x, y = model.double(), x.double(), y.double()

    def loss(flat):
        w, b, u, c = flat.split([8, 4, 4, 1])
        return ((x @ w.view(4, 2).T + b).tanh() @ u + c - y[:, 0]).square().mean()

    options = {"algorithm": PSORank(max_speed=0.2), "max_evals": 900, "seed": 3}
    plain = psotrain.minimize(torch.vmap(loss), (-2, 2), dim=17, **options)
    stop, file = lambda status: status.generation == 5, tmp_path / "run.pt"
    psotrain.fit(
        model, (x, y), nn.MSELoss(), bounds=(-2, 2), checkpoint=file, callback=stop, **options
    )
    found = psotrain.fit(model, (x, y), nn.MSELoss(), checkpoint=file, **options)
    assert found.method == "pso-rank+box"
    assert list(found.history) == pytest.approx(list(plain.history))


def test_weights_end_in_the_box_even_if_the_start_was_better():
    model, data = regression()
    psotrain.fit(model, data, nn.MSELoss(), max_evals=300)
    psotrain.fit(model, data, nn.MSELoss(), bounds=(-0.1, 0.1), max_evals=300)
    assert max(p.abs().max() for p in model.parameters()) <= 0.1


@pytest.mark.parametrize("options", [{"algorithm": PSO(max_speed=0.1)}, {"patience": 5}])
def test_a_setting_that_fit_ignores_warns(options):
    with pytest.warns(UserWarning, match="(max_speed|patience) is ignored"):
        psotrain.fit(*regression(), nn.MSELoss(), max_evals=100, **options)


@pytest.mark.parametrize("kind", REGISTRY.values())
def test_a_setting_either_counts_or_warns(kind):
    def points(rule):
        asked = []
        f = lambda x: asked.append(x) or sphere(x - 4.5)  # noqa: E731
        psotrain.minimize(f, (-5, 5), dim=8, algorithm=rule, max_evals=900, seed=0)
        return torch.cat(asked)

    usual = points(kind())
    other = {"max_speed": 0.01, "boundary": "reflect" if kind.boundary == "clamp" else "clamp"}
    other["initialiser"] = "uniform" if kind.initialiser == "chaotic" else "chaotic"
    for name, value in other.items():
        with warnings.catch_warnings(record=True, action="always") as warned:
            is_ignored = torch.equal(points(replace(kind(), **{name: value})), usual)
        assert bool(warned) == is_ignored, name
