"""One method's problem on every cell of a batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from optcomb.core.arrays import Mask
from optcomb.core.errors import InputError
from optcomb.problems.weights import WeightProblem
from optcomb.tables.batch import Batch, History, Stack
from optcomb.tables.sample import Sample


@dataclass(frozen=True, eq=False)
class ProblemBatch:
    """Cells that have the same forecasts have the same bounds and prices, so one cell's problem gives their rules."""

    batch: Batch
    problem_of: Callable[[Sample], WeightProblem]
    names_forecasts: bool
    """Whether the rules speak of particular forecasts."""
    weights_only: bool
    """Nobody will see the multipliers, or whether the optimum is unique."""

    def only(self, cells: Mask) -> "ProblemBatch":
        return replace(self, batch=self.batch.only(cells))

    def of_cell(self, cell: int) -> WeightProblem | None:
        """None if its options cannot be met. Fitting that cell by itself then gives the reason."""
        try:
            return self.problem_of(self.batch.sample(cell))
        except InputError:
            return None

    def stacks(self) -> Iterator[tuple[Stack, WeightProblem]]:
        for stack in self.batch.stacks(same_columns=self.names_forecasts):
            if rules := self.of_cell(int(stack.cells[0])):
                yield stack, rules

    def histories(self) -> Iterator[tuple[History, WeightProblem]]:
        for history in self.batch.histories():
            if rules := self.of_cell(int(history.cells[0])):
                yield history, rules
