"""Balance gymnasium's CartPole."""

import torch
from torch import nn

import psotrain


def main(seed: int = 0) -> float:
    torch.manual_seed(seed)
    policy = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))
    result = psotrain.fit_policy(policy, "CartPole-v1", target=495, seed=seed)
    print(f"Mean return on fresh episodes: {result.mean_return:.1f}, after {result.steps:,} steps.")
    return result.mean_return


if __name__ == "__main__":
    main()
