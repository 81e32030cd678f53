"""The planner, from facts alone. Nothing here runs a model."""

import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psotrain.algorithms import CSO
from psotrain.nn.planning.options import Options
from psotrain.nn.planning.planner import make_plan
from psotrain.nn.tracing.facts import Facts, LayerFacts


def some_rows(outputs, targets):
    raise AssertionError("the planner called the loss")


def dense(*widths, rows=1000, gains=0, **changes):
    """The facts of a stack of linear layers, on a loss that is a mean over rows."""
    sizes, layers, inputs = {}, [], {}
    for index, (a, b) in enumerate(zip(widths, widths[1:], strict=False)):  # noqa: RUF007
        names = f"{index}.weight", f"{index}.bias"
        sizes, inputs[names[0]] = sizes | dict(zip(names, (a * b, b), strict=True)), a
        role = "head" if index == len(widths) - 2 else "relayed"
        layers.append(LayerFacts("dense", names, b, sum(widths[index + 1 :]), role=role))
    if gains:
        sizes["norm.weight"] = gains
        layers.append(LayerFacts("weights", ("norm.weight",), 0, sum(widths)))
    facts = Facts(
        sizes=sizes,
        rows=rows,
        can_batch=rows > 512,
        linear_inputs=inputs,
        layers=tuple(layers),
        own_rows=some_rows,
        readout=names if changes.get("is_mse") else (),
    )
    return replace(facts, **changes)


ERROR_RATE = {"is_piecewise_constant": True, "surrogate": ("cross-entropy", some_rows)}
MIXING = {"obstacle": "its rows mix", "layers": ()}
OPAQUE = {
    kind: {"loss": kind, "is_traceable": False, "seconds": (1e-5, 1e-4)}
    for kind in ("rows", "mean", "tied")
}
SOLVER = OPAQUE["mean"] | {
    "is_piecewise_constant": True,
    "surrogate": ("the squared error", some_rows),
}
TABLE = {
    "a simulator": (dense(2, 64, 4, **OPAQUE["mean"]), {}, "pso-rank+guide", "each row's value"),
    "a solver": (dense(5, 40, **SOLVER), {}, "pso-rank+guide", "to test the surrogate"),
    "a smooth loss over classes": (
        dense(5, 3, **OPAQUE["rows"], surrogate=("logs", some_rows)), {}, "pso-rank+guide", "afresh"
    ),
    "too slow": (dense(9, 9, 4, **OPAQUE["tied"]), {"max_seconds": 1}, "pso-rank", "too few"),
    "a penalty": (dense(9, 9, 4, has_penalty=True), {}, "pso-rank+guide", "and its penalty"),
    "idle workers": (dense(9, 9, 4), {"workers": 2}, "pso-rank+guide", "workers are not used"),
    "a classifier": (dense(64, 48, 10), {}, "pso-rank+guide", "each row tells it"),
    "on a small budget": (dense(64, 48, 10), {"max_evals": 100}, "pso-rank+guide", "each row"),
    "on next to none": (dense(64, 48, 10), {"max_evals": 20}, "pso-rank", "too few of the guide"),
    "a staircase": (dense(64, 48, 10, **ERROR_RATE), {}, "pso-rank+guide", "follows cross-entropy"),
    "a small regression": (dense(10, 32, 1, is_mse=True), {}, "pso-rank+guide", "each row"),
    "with few evaluations for each weight": (
        dense(10, 32, 1, is_mse=True), {"max_evals": 500}, "pso-rank+guide", "each row"
    ),
    "an autoencoder": (
        dense(64, 16, 64, is_mse=True), {"guide": False}, "pso-rank+readout", "least squares"
    ),
    "through steps": (dense(5, 3, 5, is_mse=True, has_steps=True), {}, "pso-rank+guide", "each"),
    "a large regression": (dense(10, 200, 1, is_mse=True), {}, "pso-rank+guide", "each row"),
    "a tiny one": (dense(1, 8, 1, is_mse=True), {"guide": False}, "pso-rank+cma+readout", "least"),
    "a black box": (dense(9, 8, 3, **MIXING, outputs=3), {"ensemble": None}, "ensemble", "mix"),
    "on batches": (dense(1, 8, 1, is_mse=True, batch_size=8), {}, "pso-rank+guide", "each row"),
    "an obstacle": (dense(20, 8, 3, **MIXING), {}, "pso-rank", "because its rows mix"),
    "and a wide layer": (dense(784, 8, 3, **MIXING), {}, "pso-rank", "0.weight along 16"),
    "a named algorithm": (
        dense(20, 8, 3), {"algorithm": CSO(), "may_switch": False, "guide": False, "asked": "so"},
        "cso", "because so",
    ),
    "a norm": (dense(9, 8, 3, gains=8), {}, "pso-rank+guide", "norm.weight (8 weights) can only"),
}  # fmt: skip


@pytest.mark.parametrize("case", TABLE)
def test_facts_give_their_plan(case):
    facts, options, method, words = TABLE[case]
    choices = make_plan(facts, Options(**options))
    assert choices.method == method and words in " ".join([*choices.description, *choices.notes])


def test_a_plan_is_a_few_plain_lines():
    plan = make_plan(dense(784, 128, 10, rows=60_000, gains=32, **ERROR_RATE), Options())
    lines = [f"  {line}" for line in (*plan.description, *map("Note: {}".format, plan.notes))]
    assert lines.pop(3).startswith("  Method: Gradient-free. Node perturbation")
    assert lines == [
        "  1. 70% of the budget: the guide follows cross-entropy, because your loss is "
        "piecewise constant.",
        "  2. 5% of the budget: the swarm searches 1.bias on your loss.",
        "  3. 25% of the budget: the guide follows your loss, by noise at the model's outputs.",
        "  Note: norm.weight (32 weights) can only be probed for all rows at once, and will learn "
        "slowly.",
    ]


def test_the_default_budget_by_worked_arithmetic():
    """Ten epochs are 4,687 updates, each of 1 + 32 + 16 passes over a quarter of a batch."""
    choices = make_plan(dense(784, 128, 10, rows=60_000), Options())
    assert (choices.batch_size, choices.stages[0].batch_size, choices.stages[0].probes) == (
        512,
        128,
        (32, 16),
    )
    assert choices.max_evals == round(4687 * 49 / 4)


@pytest.mark.parametrize(
    ("widths", "options", "warns"),
    [((64, 48, 10), {}, True), ((64, 48, 10), {"guide": False}, False), ((5, 4, 3), {}, False)],
)
def test_only_a_costly_fallback_that_nobody_asked_for_warns(widths, options, warns):
    warning = make_plan(dense(*widths, **MIXING), Options(**options)).warning
    assert ("its rows mix" in warning) == warns


@st.composite
def any_facts(draw):
    loss = draw(
        st.sampled_from([{}, ERROR_RATE, MIXING, {"is_mse": True}, SOLVER, *OPAQUE.values()])
    )
    batch_size, is_stream = draw(st.none() | st.integers(1, 999)), draw(st.booleans())
    return dense(
        *draw(st.lists(st.integers(1, 900), min_size=2, max_size=5)),
        rows=math.inf
        if is_stream and batch_size
        else draw(st.integers(1000 if batch_size else 2, 10**6)),
        gains=draw(st.sampled_from([0, 1, 64])),
        batch_size=batch_size,
        can_draw=not (is_stream and batch_size),
        is_random=draw(st.booleans()),
        has_steps=draw(st.booleans()),
        **loss | ({"can_batch": False} if batch_size else {}),
    )


@settings(max_examples=300)
@given(
    facts=any_facts(),
    guide=st.sampled_from([None, False]),
    max_evals=st.none() | st.integers(1, 10**7),
    max_seconds=st.none() | st.floats(0.1, 100),
)
def test_any_facts_give_a_plan_that_spends_the_budget_on_every_weight(
    facts, guide, max_evals, max_seconds
):
    choices = make_plan(facts, Options(guide=guide, max_evals=max_evals, max_seconds=max_seconds))
    ends, first = [stage.end for stage in choices.stages], choices.stages[0]
    assert ends == sorted(set(ends)) and ends[0] > 0 and ends[-1] == 1
    assert sum(int(line.split()[1][:-1]) for line in choices.description[:-1]) == 100
    if choices.solves and set(facts.readout) == set(facts.sizes):
        assert choices.max_evals == 1
    elif max_evals or max_seconds:
        assert choices.max_evals == max_evals
    else:
        assert choices.max_evals >= 1
    if first.follows:
        probed = (
            layer.names for layer, n in zip(facts.layers, first.probes, strict=True) if n >= 2
        )
        assert {name for names in probed for name in names} == set(facts.sizes)
        assert 1 <= first.batch_size <= max(facts.rows, choices.batch_size or 0) and first.rate > 0
    else:
        assert not first.names  # It would search only those.
    assert all(set(stage.names + stage.subspace) <= set(facts.sizes) for stage in choices.stages)
