"""Models in which each row takes one branch."""

import pytest
import torch
from torch import nn

import psotrain
from psotrain.nn.guide import guide
from psotrain.nn.guide.layers import _deserted_share


class Tree(nn.Module):
    def __init__(self, inputs, classes, depth=4):
        super().__init__()
        self.depth, self.splits = depth, nn.Linear(inputs, 2**depth - 1)
        self.leaves = nn.Linear(2**depth, classes, bias=False)

    def forward(self, x):
        turns = (self.splits(x) > 0).float().split([2**level for level in range(self.depth)], 1)
        path = torch.ones_like(x[:, :1])
        for turn in turns:
            path = torch.stack([path * (1 - turn), path * turn], dim=2).flatten(1)
        return self.leaves(path)


def test_only_branches_count_as_deserted():
    branches = torch.eye(8)[torch.arange(600) % 6]
    assert _deserted_share(branches) == 2 / 8
    branches[0, 1] = 1  # As units that spike, of which any number may be on.
    assert _deserted_share(branches) == 0


@pytest.mark.slow
def test_a_tree_keeps_a_leaf_for_more_of_its_classes(monkeypatch):
    y = torch.arange(3000) % 10
    x = 1 + torch.randn(10, 40)[y] + 0.5 * torch.randn(3000, 40)

    def lost(seed):
        torch.manual_seed(seed)
        psotrain.fit(tree := Tree(40, 10), (x, y), nn.CrossEntropyLoss(), max_evals=3000, seed=seed)
        is_right = tree(x).argmax(dim=1) == y
        return sum(int(is_right[y == kind].float().mean() < 0.5) for kind in range(10))

    found = sum(map(lost, range(5)))
    monkeypatch.setattr(guide, "_DESERTED_SHARE", 1)
    assert found < sum(map(lost, range(5))) / 2
