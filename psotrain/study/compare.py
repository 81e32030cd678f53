"""Trains one model by several methods, on equal terms, and reports how each did."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from psotrain.nn.baselines.training import Aids, Trained, unreached
from psotrain.nn.data.opening import hold_out
from psotrain.nn.data.reader import Reader
from psotrain.nn.fit import planned
from psotrain.nn.model.losses import LossFn
from psotrain.nn.model.network import Network
from psotrain.nn.model.plainness import visiting
from psotrain.nn.model.settling import untouched
from psotrain.nn.planning.plan import Choices
from psotrain.nn.planning.swarm_rules import DEFAULT_EVALS
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.study.comparison import Comparison, curve, training_curve
from psotrain.study.methods import Method, distinct_methods
from psotrain.study.output.results import Row
from psotrain.study.output.tables import RECONSTRUCTED, marked
from psotrain.study.starts import is_trained, shuffled_start
from psotrain.support import checks
from psotrain.support.nested import map_tensors
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.rules.algorithm import Algorithm

_DEFAULT_METHODS = ("auto", "pso-rank", "es", "bp", "adam", "pso-bp")


def compare(
    model: nn.Module,
    data: object,
    loss_fn: LossFn,
    methods: Sequence[str | Algorithm] = _DEFAULT_METHODS,
    seeds: int | Iterable[int] = 3,
    validation: object = None,
    *,
    test: object = None,
    metric: LossFn | None = None,
    max_evals: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    particles: int | None = None,
    readout: str = "auto",
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Train the model by each method, on equal terms, and leave it unchanged.

    Each gradient method is tuned free of charge. All but "bp", which is the paper's, may also use
    the swarms' start, their scaling of the inputs and the guide's batches.

    Args:
        model: As for `fit`, like `data`, `loss_fn`, `batch_size`, `device` and `progress`.
        methods: Gradient-free: "auto", which is what `fit` would run; "ensemble"; an algorithm, by
            name, as an object or as "mine.py:Mine"; or its name with "+guide", "+readout" or
            "+box". With gradients: its name with "+backprop", as `fit(guide="backprop")`; "bp",
            "adam", "adam+readout", "lbfgs" and "pso-bp"; "ste", which is Adam straight through any
            sign, round or floor; and "perturbed", which is Adam with the loss's gradient taken from
            noise at the model's outputs. The others are tested against the first.
        seeds: How many runs to make of each method, or their seeds. Each has a split of its own.
            The first starts from the model's weights. The others start from a shuffle of those,
            unless the model is already trained.
        validation: Held-out data, or a share to hold out. Each method keeps what does best on it.
        test: Data that no method sees, or a share to hold out, for the final figures.
        metric: `metric(output, target)`, reported on the validation data if there is any, and on
            the test data.
        max_evals: The forward passes for each run; a gradient step counts as two. The default is
            24,000 if `max_seconds` is not given.
        max_seconds: The time for each run.
        particles: The size of the swarm, for the algorithms. The default is each one's own.
        readout: As in `fit`, for an algorithm without a suffix: "search" keeps it from solving the
            last layer. The table gives the full name of what ran.

    Examples:
        >>> x = torch.linspace(-2, 2, 50)[:, None]
        >>> net = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))
        >>> report = compare(net, (x, x.sin()), nn.MSELoss(), ["pso", "adam"], 1, max_evals=600)
        >>> [row["ran"] for row in report.rows]
        ['pso+readout', 'adam']
    """
    given = [methods] if isinstance(methods, str | Algorithm) else methods
    chosen = distinct_methods(given, checks.one_of("readout", readout, ("auto", "solve", "search")))
    seeds = seeds if isinstance(seeds, Iterable) else range(checks.count("seeds", seeds))
    seeds = list(dict.fromkeys(checks.seed(seed) for seed in seeds))
    if not chosen or not seeds:
        raise ValueError("compare needs at least one method and one seed")
    if max_evals is None and max_seconds is None:
        max_evals = DEFAULT_EVALS["solve"]
    max_evals = Budget(max_evals, max_seconds).max_evals
    limits: Row = {"max_evals": max_evals, "max_seconds": max_seconds, "batch_size": batch_size}

    # The model itself is trained and put back, since a loss may hold a reference to it.
    with visiting(model, device) as network, untouched(network):
        splits = {seed: _Split.of(network, data, loss_fn, validation, test, seed) for seed in seeds}
        first = splits[seeds[0]]
        setup = TrainingSetup(network, first.data, loss_fn, 0, batch_size, first.validation)
        judges = {seed: split.judges(network, loss_fn, metric) for seed, split in splits.items()}
        plans = _plans(chosen, model, first.data, loss_fn, limits)
        if methods is _DEFAULT_METHODS and any(plan.solves for plan in plans.values()):
            chosen += [Method("adam+readout")] if setup.arranged(True).searched else []
        for method in chosen:
            method.check_budget(max_evals)
        applicable, notes = _applicable(chosen, setup)
        guided = next((plan for plan in plans.values() if plan.stages[0].follows), None)
        if guided and guided.batch_size != setup.source.batch_size:
            # The guide chose minibatches. Then all get them, or their passes would differ.
            limits["batch_size"] = guided.batch_size
            notes.append(f"A forward pass is one over a batch of {guided.batch_size} rows.")
        if test is not None and validation is None:
            notes.append("With no validation, nothing stops a method from overfitting.")
        aids = Aids(guided.stages[0].batch_size if guided else None)
        if keeps_start := len(seeds) > 1 and is_trained(setup):
            notes.append("The model is already trained, so every seed starts from its weights.")

        report = Comparison([], notes, {}, {m.name: {} for m in chosen}, {}, limits)
        for method in chosen:
            ran = method.name
            for seed, split in splits.items() if method in applicable else ():
                size = batch_size if method.is_guided and guided else limits["batch_size"]
                with network.preserved():
                    if seed != seeds[0] and not keeps_start:
                        network.write(shuffled_start(setup, seed))
                    trained = method.train(
                        model, split.data, loss_fn, max_evals, seed, progress, max_seconds, size,
                        split.validation, particles, aids,
                    )  # fmt: skip
                    state = map_tensors(lambda x: x.to("cpu", copy=True), model.state_dict())
                ran = _record(report, method, seed, trained, judges[seed])
                report.weights.setdefault(method.name, {})[seed] = state
            shown = f"{ran} (auto)" if method.name == "auto" and ran != "auto" else ran
            report._shown[method.name] = marked(shown, method.is_reconstructed)
        rows = limits["batch_size"] or setup.source.batch_size
        notes += [_terms(report, method, rows, aids) for method in applicable]
    return report


class _Split(NamedTuple):
    data: object
    validation: object
    test: object

    @classmethod
    def of(
        cls, network: Network, data: Any, loss_fn: LossFn, validation: Any, test: Any, seed: int
    ) -> "_Split":
        """Both shares are of all the rows."""
        read, left = Reader(network.model, loss_fn, network.read()), 1.0
        shares = [float(x) for x in (validation, test) if isinstance(x, numbers.Real)]
        if isinstance(test, numbers.Real):
            if not 0 < float(test) <= sum(shares) < 1:
                raise ValueError(f"test must be data, or a share that leaves rows, not {test!r}")
            left, (data, test) = 1 - float(test), hold_out(data, float(test), read, seed, "test")
        if isinstance(validation, numbers.Real):
            data, validation = hold_out(data, float(validation) / left, read, seed)
        return cls(data, validation, test)

    def judges(
        self, network: Network, loss_fn: LossFn, metric: LossFn | None
    ) -> dict[str, TrainingSetup]:
        """Return what measures each of a row's figures, as its validation loss."""
        wanted = {
            "validation_loss": (None if self.validation is None else loss_fn, self.validation),
            "test_loss": (None if self.test is None else loss_fn, self.test),
            "metric": (metric, self.validation),
            "test_metric": (None if self.test is None else metric, self.test),
        }
        return {
            key: TrainingSetup(network, self.data, measure, 0, validation=rows)
            for key, (measure, rows) in wanted.items()
            if measure is not None
        }


def _plans(
    chosen: list[Method], model: nn.Module, data: object, loss_fn: LossFn, limits: Row
) -> dict[str, Choices]:
    """Return what `fit` makes of each method. One that it refuses fails here, before any run."""
    plans = {}
    for method in (method for method in chosen if not method.uses_gradient):
        options = method.options | limits | {"algorithm": method.rule or method.name, "seed": 0}
        with planned(model, data, loss_fn, **options) as (_, _, stages):
            plans[method.name] = stages.choices
    return plans


def _record(
    report: Comparison,
    method: Method,
    seed: int,
    trained: Trained,
    judges: dict[str, TrainingSetup],
) -> str:
    """Add a run to the report, and return the full name of what ran."""
    result, tuned, checked = trained
    ran = method.name if method.uses_gradient else result.method
    if method.rule is not None:
        ran = method.rule.label + ran.removeprefix(method.rule.name)
    row = {"method": method.name, "ran": ran, "seed": seed, "loss": result.best_loss}
    row |= {key: judge.validation_loss(result.best_x) for key, judge in judges.items()}
    report.rows.append(row | {"evals": result.evals, "seconds": result.seconds} | tuned)
    curves = report.curves[method.name][seed] = {"training": training_curve(result.history)}
    if checked:
        points = [(status.evals, status.seconds, status.validation_loss) for status in checked]
        curves["validation"] = curve(*zip(*points, strict=True))
    return ran


def _terms(report: Comparison, method: Method, batch_size: int | None, aids: Aids) -> str:
    """Say what a method had, as in its first run."""
    row = next(row for row in report.rows if row["method"] == method.name)
    is_guided = row["ran"].endswith(("+guide", "+backprop"))
    size = aids.rows if is_guided else row.get("batch_size", batch_size)
    if method.uses_gradient:
        inputs = f"inputs {row.get('inputs', 'as given')}"
        inputs = f"the swarms' start, {inputs} (chosen by tuning)" if "inputs" in row else inputs
        rate = f"a tuned rate of {row['learning_rate']:g}"
        if method.name == "lbfgs":
            size, rate = None, "a line search"
    else:
        inputs = "inputs as given" if method.helper == "+box" else "scaled inputs and start"
        rate = "no tuning"
    rows = f"batches of {size} rows" if size else "all rows at once"
    return f"{report._shown[method.name]} had {inputs}, {rows}, and {rate}."


def _applicable(chosen: list[Method], setup: TrainingSetup) -> tuple[list[Method], list[str]]:
    """Return the methods that can run, and the notes for the table."""
    notes = [RECONSTRUCTED] if any(method.is_reconstructed for method in chosen) else []
    setups = {m.name: setup.arranged(m.readout == "solve") for m in chosen if m.uses_gradient}
    if any(not each.searched for each in setups.values()):
        raise ValueError("adam+readout has nothing to train: the readout is the whole model")
    blind = {name: tuple(unreached(name, each)) for name, each in setups.items()}
    if out := [name for name in blind if len(blind[name]) == len(setups[name].searched)]:
        names = ", ".join(out)
        notes.append(f"The loss has no gradient, so backprop does not apply: {names} did not run.")
    for missed in dict.fromkeys(x for name, x in blind.items() if x and name not in out):
        names = ", ".join(name for name in blind if blind[name] == missed)
        notes.append(f"No gradient reaches {', '.join(missed)} in {names}: the rest is trained.")
    if any(blind.values()) and "ste" not in blind and not unreached("ste", setup):
        notes.append("The fair baseline here is the method 'ste', which passes through the steps.")
    elif out and "perturbed" not in blind and not unreached("perturbed", setup):
        notes.append(
            "The fair baseline here is the method 'perturbed', as only the loss is opaque."
        )
    return [method for method in chosen if method.name not in out], notes
