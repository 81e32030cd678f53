"""Split a swarm over processes: `torchrun --standalone --nproc-per-node 2 examples/ranks.py`."""

import torch
from torch import nn

import psotrain


def main(max_evals: int = 3000) -> float:
    x = torch.linspace(-3, 3, 2000)[:, None]  # Every rank needs the same data.
    model = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
    result = psotrain.fit(model, (x, x.sin()), nn.MSELoss(), max_evals=max_evals, distributed=True)
    print(f"This rank ends with a loss of {result.best_loss:.3g}.")
    return result.best_loss


if __name__ == "__main__":
    main()
