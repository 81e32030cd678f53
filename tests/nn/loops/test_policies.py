"""`fit_policy`, judged by a plain loop on raw observations."""

import copy
import multiprocessing
import shutil
import threading
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.vector import SyncVectorEnv
from torch import nn

from psotrain import fit_policy
from psotrain.nn.methods.restarts import Restart
from psotrain.nn.policy.spaces import Spaces
from tests.helpers import at, mlp, weights_of
from tests.models import Sign
from tests.nn.guide.test_guide import OwnSigns, refuse
from tests.nn.loops.environments import (
    Alive,
    Choose,
    Costly,
    Named,
    OnTensors,
    Reach,
    Recall,
    changed,
)

brief = partial(fit_policy, max_steps=8000, seed=0)


def played(env, act, episodes=20):
    total = 0.0
    for seed in range(episodes):
        observation, is_over = env.reset(seed=seed)[0], False
        while not is_over:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            total, is_over = total + reward, terminated or truncated
    return total / episodes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "least"),
    [
        (lambda: nn.Linear(2, 1), -0.1),
        (lambda: mlp(2, 8, 1).double(), -0.3),
        (lambda: mlp(2, 8, 1, activation=Sign), -1),
        (lambda: mlp(2, 8, 1, activation=OwnSigns), -1),
        (lambda: mlp(2, 8, 1).insert(1, nn.Dropout()), -0.3),
    ],
)
def test_the_trained_module_takes_raw_observations(make, least):
    policy, states = make(), (torch.get_rng_state(), np.random.get_state()[1])
    with torch.autograd.graph.saved_tensors_hooks(refuse, refuse):
        result = brief(policy, Reach)
    assert torch.get_rng_state().equal(states[0]) and (np.random.get_state()[1] == states[1]).all()
    assert policy.training and result.method == "pso-rank+guide" and 7000 < result.steps <= 8000
    like, policy = weights_of(policy), policy.eval().requires_grad_(False)
    found = played(Reach(), lambda x: policy(torch.tensor(x).to(like)).clamp(-2, 2).float().numpy())
    assert found > least and result.mean_return == pytest.approx(found, rel=0.5)
    assert "folded into" in str(result.plan) and result.history[-1] > result.history[0]


class ByName(nn.Module):
    def __init__(self):
        super().__init__()
        self.place, self.light = nn.Linear(2, 1), nn.Embedding(2, 1)

    def forward(self, x):
        return self.place(x["place"]) + self.light(x["light"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "make"),
    [
        (Choose, lambda: nn.Linear(3, 3, bias=False)),
        (Choose, lambda: nn.Embedding(8, 3)),
        (Named, lambda: nn.Linear(4, 1)),
        (Named, ByName),
    ],
)
def test_discrete_and_dict_spaces(env, make):
    result = brief(make(), env)
    assert played(env(), result.act) > -0.5
    assert ("left raw" in str(result.plan)) == isinstance(make(), nn.Embedding)


def test_rows_are_laid_out_as_gymnasium_flattens_them():
    space, observation = Named.observation_space, Named().reset(seed=0)[0]
    rows = Spaces(space, Named.action_space).rows(observation)
    assert rows.tolist() == [gymnasium.spaces.flatten(space, observation).tolist()]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_every_form_of_env_gives_the_same_run(mode):
    start = nn.Linear(2, 1)
    vector = SyncVectorEnv([Alive] * 5, autoreset_mode=mode)
    first, *others = (
        brief(copy.deepcopy(start), env, max_steps=2500) for env in (Alive, Alive(), vector)
    )
    for other in others:
        assert other.history.evals == first.history.evals
        assert list(other.history) == pytest.approx(list(first.history), rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("env", ["CartPole-v1", partial(gymnasium.make_vec, "CartPole-v1", 16)])
def test_a_target_stops_it(env):
    result = fit_policy(nn.Linear(4, 2), env, target=100, seed=0)
    assert result.steps < 10**5 and result.mean_return > 90 and result.stop_reason == "target"


def test_an_environment_that_cannot_be_copied_is_used_alone():
    env = changed(lock=threading.Lock())
    for given in (env, lambda: env):
        result = brief(nn.Linear(2, 1), given, max_steps=1500)
        assert "one at a time" in str(result.plan) and result.mean_return > -2


@pytest.mark.slow
@pytest.mark.parametrize(("env", "least"), [(Costly, 10), (Alive, 50)])
def test_it_gets_out_of_the_traps(env, least):
    assert brief(nn.Linear(2, 1), env, max_steps=20_000).mean_return > least


@pytest.mark.parametrize(
    ("score", "numbers"),
    [
        (lambda restart, spent: 100 * spent, [0]),
        (lambda restart, spent: spent * 2**restart.has_high_noise, [0, 1]),
        (lambda restart, spent: -restart.number, [0, 1, 2, 3, 4, 0]),
    ],
)
def test_restarts_come_on_a_stall_or_a_crawl_and_end_with_the_leader(score, numbers):
    restart, seen = Restart(), [0]
    for spent in np.arange(1, 25) / 25:
        restart = restart.scored(score(restart, spent) + np.array([-1, 1]), spent)
        restart = restart.following(spent)
        seen += [restart.number] * (restart.number != seen[-1])
    assert seen == numbers


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pso-rank", "es", "cso", "cma-es"])
def test_a_named_algorithm_runs_alone(name):
    result = brief(nn.Linear(2, 1), Reach, algorithm=name)
    assert result.method == name and result.mean_return > -1


def test_a_trained_policy_is_where_the_next_run_starts():
    first = brief(policy := nn.Linear(2, 1), Reach, max_steps=3000)
    second = brief(policy, Reach, seed=1)
    assert "anew" in str(first.plan) and "anew" not in str(second.plan)
    assert second.history[0] > -1 and second.mean_return > -0.1


def test_workers_train_as_well_and_leave_nothing_behind():
    assert brief(nn.Linear(2, 1), lambda: Reach(), workers=2).mean_return > -0.1
    assert not multiprocessing.active_children()


def test_a_stored_checkpoint_goes_on(tmp_path):
    path = shutil.copy(Path(__file__).parents[2] / "samples/checkpoints-4/policy.pt", tmp_path)
    stored = torch.load(path)["state"]["history"]["losses"].flatten().tolist()
    result = fit_policy(nn.Linear(2, 1), Reach, checkpoint=path)
    assert result.history[: len(stored)] == stored and result.mean_return > -0.1


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (nn.Linear(3, 1), r"\(2,\).*on \[3, 2\] it fails.*take 3"),
        (nn.Linear(2, 4), r"must give \[3, 1\].*gives \[3, 4\]"),
        (nn.Sequential(nn.GRU(2, 1)), "gives a tuple"),
    ],
)
def test_a_policy_that_does_not_fit_fails_before_any_step(policy, message):
    with pytest.raises(ValueError, match=message):
        fit_policy(policy, partial(changed, fault="raises"))


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("after", [0, 300])
def test_a_failing_environment_leaves_the_best_weights(after, workers):
    start = weights_of(policy := nn.Linear(2, 1))
    with pytest.raises(OSError, match=r"(?s)licence.*Reach raised this at step"):
        brief(policy, partial(changed, fault="raises", after=after), workers=workers)
    assert not multiprocessing.active_children()
    if after:
        assert played(Reach(), lambda x: np.float32([policy(torch.tensor(x).float()).item()])) > -1
    else:
        assert weights_of(policy).equal(start)


@pytest.mark.parametrize("fault", ["reward", "observation"])
def test_one_that_gives_only_nan_is_refused(fault):
    with pytest.raises(ValueError, match="NaN or infinity in every episode"):
        brief(nn.Linear(2, 1), partial(changed, fault=fault, after=0))


def test_so_does_one_that_kills_its_worker_or_never_ends(monkeypatch):
    monkeypatch.setattr("psotrain.nn.policy.episodes._ENDLESS", 50)
    with pytest.raises(RuntimeError, match="process died in each"):
        brief(nn.Linear(2, 1), partial(changed, fault="dies"), workers=2)
    for steps in (100, 8000):
        with pytest.raises(ValueError, match=r"not ended after 50 steps.*TimeLimit"):
            brief(nn.Linear(2, 1), partial(changed, length=np.inf), max_steps=steps)


def test_a_budget_that_pays_for_nothing_says_so():
    start = weights_of(policy := nn.Linear(2, 1))
    with pytest.warns(RuntimeWarning, match="learnt nothing"):
        assert brief(policy, Reach, max_steps=30).steps <= 30
    assert weights_of(policy).equal(start)


def test_time_and_a_callback_stop_it():
    assert fit_policy(nn.Linear(2, 1), Reach, max_seconds=0.5).stop_reason == "max_seconds"
    assert len(brief(nn.Linear(2, 1), Reach, callback=at(3)).history) == 3


def test_no_tensor_is_made_on_the_default_device():
    policy = mlp(2, 4, 1)
    with torch.device("meta"):
        assert brief(policy, Reach, max_steps=2000).mean_return > -3


class Remembers(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.last = nn.GRUCell(1, 4), nn.Linear(4, 1)

    def forward(self, observation, state):
        state = self.cell(observation, state)
        return self.last(state), state


@pytest.mark.slow
def test_a_policy_with_a_memory():
    def trained(seed):
        torch.manual_seed(seed)
        return brief(Remembers(), Recall, max_steps=40_000, seed=seed)

    result = sorted(map(trained, range(3)), key=lambda each: each.mean_return)[1]
    env, total = Recall(), 0
    for seed in range(20):
        observation, state = env.reset(seed=seed)[0], None
        for _ in range(10):
            action, state = result.act(observation, state)
            observation, reward, *_ = env.step(action)
            total += reward
    assert total / 20 > -1 and result.mean_return > -1 and "vmap cannot" not in str(result.plan)


def test_a_vector_environment_that_gives_tensors_gets_tensors():
    assert brief(nn.Linear(1, 1), OnTensors(), max_steps=20_000).mean_return > -0.5


@pytest.mark.slow
@pytest.mark.parametrize("steps", [3000, 4000, 5000, 6000])
def test_a_finished_run_goes_on_with_more_steps(steps, tmp_path):
    run = partial(brief, nn.Linear(2, 1), Reach, checkpoint=tmp_path / "run.pt")
    assert run(max_steps=steps).steps < run(max_steps=steps + 2000).steps
