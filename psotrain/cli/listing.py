"""`psotrain list`."""


def list_everything() -> None:
    """List the algorithms, with their papers and how faithful they are, and the functions."""
    from psotrain import functions
    from psotrain.algorithms.registry import REGISTRY
    from psotrain.study.output.tables import Table
    from psotrain.swarm.rules.algorithm import GRADES

    rows = [
        [name, "C (reconstructed)" if kind.grade == "C" else kind.grade, kind.citation]
        for name, kind in sorted(REGISTRY.items())
    ]
    print(Table(["algorithm", "grade", "paper"], rows, labels=3).text(), end="\n\n")
    print("\n".join(f"{grade}: {meaning}" for grade, meaning in GRADES.items()), end="\n\n")
    print("Also for autoencode: any algorithm with +guide, +backprop or +readout, and")
    print("auto, ensemble, bp, adam, adam+readout, lbfgs, ste and pso-bp (C).\n")
    for suite in ("classic", "cec2005", "cec2008"):
        print(f"{suite}: {', '.join(name.split('/')[-1] for name in functions.names(suite))}")
    print("bbob: f1 to f24")
