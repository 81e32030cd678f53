"""`psotrain autoencode`."""

from itertools import product
from pathlib import Path
from typing import Annotated

import typer

from psotrain.cli.shell import (
    COMMAS,
    Device,
    PlotFormat,
    Seed,
    count_option,
    keeping,
    note,
    parse_ratios,
    split,
)

DEFAULT_METHODS = "pso-rank+guide,pso-rank+readout,pso-rank,bp,adam,adam+readout,pso-bp"


def autoencode(
    train: Annotated[
        Path | None, typer.Argument(help="The image to train on. Default: a sample photograph.")
    ] = None,
    test: Annotated[
        Path | None,
        typer.Argument(help="The image to test on. Default: TRAIN, trained on half its blocks."),
    ] = None,
    methods: Annotated[
        str,
        typer.Option(
            help="Algorithms or mine.py:Mine, alone or with +guide, +backprop, +readout "
            "or +box; baselines."
        ),
    ] = DEFAULT_METHODS,
    ratios: Annotated[str, typer.Option(help="Pixels per hidden unit.")] = "4,8,16",
    bits: Annotated[
        str | None,
        typer.Option(
            help="Round each code to so many bits, such as 2 or 1,2,4. Adds the method ste."
        ),
    ] = None,
    loss: Annotated[str, typer.Option(help="What to train on: mse or mae.")] = "mse",
    max_evals: Annotated[
        int | None,
        count_option(
            "Evaluations for each run. Default: 60,000 for a swarm, 24,000 with +readout, "
            "12,000 for a baseline, 3,000 for adam+readout, and 3,000 updates with +guide.",
        ),
    ] = None,
    seed: Seed = 0,
    runs: Annotated[int, count_option("Seeds to run, counting up from --seed.")] = 1,
    device: Device = "cpu",
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("results/autoencode"),
    plot_format: PlotFormat = "png",
) -> None:
    """Train an autoencoder on an image's 8x8 blocks, with swarms and with backprop."""
    from psotrain.image.charts import Code
    from psotrain.image.files import SAMPLE, read_image
    from psotrain.image.report import FILES, summary, write_report
    from psotrain.image.trials import LOSSES, Trial, default_evals, run_trial
    from psotrain.study.methods import distinct_methods
    from psotrain.study.output.folder import check_overwrite
    from psotrain.study.output.plots import also_as
    from psotrain.study.output.tables import RECONSTRUCTED
    from psotrain.support import checks
    from psotrain.support.files import prepare_folder
    from psotrain.support.memory import require_memory

    if bits is not None and methods == DEFAULT_METHODS:
        methods += ",ste"
    chosen, loss = distinct_methods(split("--methods", methods)), loss.lower()
    budgets = {m.name: m.check_budget(max_evals or default_evals(m)) for m in chosen}
    depths = [None] if bits is None else [_depth(text) for text in split("--bits", bits)]
    cells = list(product(parse_ratios(ratios), dict.fromkeys(depths), chosen))
    for path in (train, test):
        if path is not None and not (path.exists() or path.suffix):
            raise ValueError(f"there is no image {path}; {COMMAS}")
    checks.one_of("loss", loss, LOSSES)
    target = checks.real_device(device)
    first = read_image(train or SAMPLE).gray()
    second = None if test is None else read_image(test).gray()
    total = len(cells) * runs
    require_memory(
        total * ((second or first).pixels.size + 2**18), f"the results of {total:,} runs"
    )
    check_overwrite(out, "autoencode", FILES)
    prepare_folder(out)
    for picture in (first, second):
        note(picture.note if picture else None)

    settings = {
        "command": "autoencode",
        "train": first.name,
        "test": second.name if second else None,
        "loss": loss,
        "max_evals": budgets,
        "device": device,
    }
    trials: list[Trial] = []
    with (
        also_as(plot_format),
        keeping(
            lambda: (
                f"{len(trials)} of {total} runs are in {out}" if trials else "nothing was written"
            )
        ),
    ):
        try:
            for (ratio, depth, method), each in product(cells, range(seed, seed + runs)):
                trials.append(
                    run_trial(
                        first, second, method, ratio, each, loss, max_evals, target, None, depth
                    )
                )
                done = "seed {seed}: MSE {mse:.2f} in {seconds:.1f} s".format(**trials[-1].row)
                note(f"[{len(trials)}/{total}] {method.name}, {Code(ratio, depth)}, {done}")
                for line in str(trials[-1].plan or "").splitlines() if each == seed else ():
                    note(f"    {line}")
        finally:  # An interruption keeps what is finished.
            if trials:
                write_report(out, trials, second or first, settings)
    print(summary(trials).text())
    if any(method.is_reconstructed for method in chosen):
        print(RECONSTRUCTED)
    note(f"Wrote {out / 'report.md'}, with its pictures and results files.")


def _depth(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 16):
        raise ValueError(f"--bits must be whole numbers from 1 to 16, not {text!r}")
    return int(text)
