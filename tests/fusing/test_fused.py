"""A captured step gives what the step itself gives, or is not used."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from psotrain.fusing.graph_breaks import graph_break
from psotrain.fusing.step import CapturedStep


def repeated(step, times=12, shape=lambda _: (5, 3)):
    """Hold each fused result to the plain one. Return the note, and how often Python ran."""
    capture, calls = CapturedStep("It", False, lambda: lambda: None), []
    for turn in range(times):
        x = torch.randn(shape(turn))
        found = capture(lambda: calls.append(1) or step(x), [x])  # noqa: B023
        torch.testing.assert_close(found, step(x), rtol=0, atol=0, equal_nan=True)
    return capture.note, len(calls)


def in_place(x):
    total = torch.tensor([1.0, 2, 3])
    total += x[0]
    (y := x.clone())[1:3].mul_(total)
    return y


def through_data(x):
    y = x + 1
    y.data = x.sign()
    return y * 2


STEPS = {
    "in place": in_place,
    "vmap": lambda x: torch.vmap(lambda row: row.outer(row).softmax(0))(x),
    "several results": lambda x: {"a": x.sort().indices, "b": [x, x.max(dim=0).values]},
    "no numbers": lambda x: x.clamp(-torch.inf, 0).masked_fill(x > 1, torch.nan).double(),
    "a steady branch": lambda x: x + 1 if x.isfinite().all() else x,
    "indices": lambda x: x[x[:, 0].argsort()][:, None, ::2],
    "a copy": lambda x: x.to(x.dtype, copy=True).zero_() + x,
    "numpy, live": lambda x: graph_break(lambda y: torch.from_numpy(np.sin(y.numpy())))(x * 2) + x,
}


@pytest.mark.parametrize("name", STEPS)
def test_python_runs_twice_and_no_more(name):
    assert repeated(STEPS[name]) == ("", 2)


def test_a_repeat_frees_what_was_changed_in_place():
    def step(x):
        for _ in range(20):
            (x := x + 1).view(-1).mul_(0.5)
            x = x.tanh()
        return x

    capture, x = CapturedStep("It", False, None), torch.randn(100, 100)
    for _ in range(2):
        capture(lambda: step(x), [x])
    with torch.profiler.profile(profile_memory=True) as profile:
        capture(lambda: step(x), [x])
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    assert max(np.cumsum([event.self_cpu_memory_usage for event in events])) < 4 * x.nbytes


@given(st.lists(st.sampled_from([in_place, torch.sign, STEPS["numpy, live"]]), max_size=5))
def test_any_chain_of_steps(steps):
    def chain(x):
        for step in steps:
            x = step(x) - x.mean()
        return x

    assert repeated(chain, 4) == ("", 2)


UNFIT = {
    "a branch": (lambda x: x + 1 if x[0, 0] > x[0, 1] else x - 1, "depends on the values"),
    "an index that a branch guards": (
        lambda x: x[(x[0, :1] > 0) * 99] if x[0, 0] <= 0 else x[:1] + 0,
        "depends on the values",
    ),
    "a float": (lambda x: x / float(x.max()), "depends on the values"),
    "a mask": (lambda x: x[x > 0].mean(), "depends on the values"),
    "numpy": (lambda x: torch.from_numpy(x.numpy() * 2), "NumPy"),
    "a list": (lambda x: x * (x[0].tolist()[0] > 9), "Python"),
    "data": (through_data, "Python"),
    "sparse": (lambda x: x.to_sparse().to_dense(), "dense"),
    "packing": (
        lambda x: nn.utils.rnn.pack_padded_sequence(x, (x[0] > 0) + 1, enforce_sorted=False).data,
        "depends on the values",
    ),
}


@pytest.mark.parametrize("name", UNFIT)
def test_what_cannot_be_repeated_runs_as_written(name):
    step, words = UNFIT[name]
    assert words in repeated(step, 40)[0]


def test_a_few_shapes_each_get_a_graph():
    assert repeated(in_place, 30, lambda turn: (5 + turn % 2, 3)) == ("", 4)
    assert "something else" in repeated(in_place, 30, lambda turn: (5 + turn, 3))[0]


def test_a_doubt_finds_a_python_number_that_has_changed():
    capture, x = CapturedStep("It", False, None), torch.ones(2)
    for factor in (1, 2, 3):
        capture.doubt()
        assert [capture(lambda: x * factor, [x]).sum() for _ in range(4)] == [2 * factor] * 4  # noqa: B023


def test_a_step_that_settles_is_captured_after_all():
    capture, calls = CapturedStep("It", False, lambda: lambda: None), []
    for turn in range(100):
        x = torch.tensor(min(turn, 20))
        assert capture(lambda: calls.append(1) or x * int(x), [x]) == x * x  # noqa: B023
    assert len(calls) < 45 and not capture.note
