"""Charges the rows that a method sees to the budget."""

from dataclasses import dataclass

from psotrain.fusing.graph_breaks import graph_break
from psotrain.swarm.accounting.budget import Budget


@dataclass
class Meter:
    """An evaluation is one pass over a batch of the swarm's, which has `rows_per_eval` rows."""

    budget: Budget
    rows_per_eval: int
    rows_seen: int = 0

    def can_pay(self, rows: float, spare: int = 1) -> bool:
        return self.budget.left > rows / self.rows_per_eval + spare

    @graph_break
    def charge(self, rows: float) -> None:
        before, self.rows_seen = self.rows_seen, self.rows_seen + int(rows)
        self.budget.charge(-before // self.rows_per_eval - -self.rows_seen // self.rows_per_eval)
