"""The assignment problem, by shortest augmenting paths.

SciPy has a solver, but it cannot update a solution after one row has changed, and the core runs
without it.
"""

import math
from typing import Final, final

from mypy_extensions import i64

ROUNDING: Final = 1e-14  # of the largest cost


@final
class AssignmentColumn:
    def __init__(self, number: i64) -> None:
        self.number = number
        self.row: i64 = -1
        self.price = 0.0
        self.distance = 0.0  # these three are for one search
        self.came_from: i64 = -1
        self.reached = False


@final
class Assignment:
    """Invariant: each row that was put has a column at which its cost less the price is least."""

    def __init__(self, size: int) -> None:
        self.rows: list[list[float]] = [[] for _ in range(size)]
        self.columns = [AssignmentColumn(number) for number in range(size)]

    def clear(self) -> None:
        for column in self.columns:
            column.row, column.price = -1, 0.0

    def solve(self, rows: list[list[float]]) -> None:
        self.clear()
        for row in range(i64(len(rows))):
            self.put(row, rows[row])

    def solve_from_guess(self, rows: list[list[float]]) -> None:
        """The same, but in O(size²) if a row that rises more than another does so everywhere (a
        Monge matrix). The steepest then takes the first column. Rows that do not fit are put anew.
        """
        rises = [costs[-1] - costs[0] for costs in rows]
        order = sorted(range(len(rows)), key=rises.__getitem__, reverse=True)
        _exchange_neighbours(order, rows)
        price = largest = 0.0
        for column in self.columns:
            here, column.row = column.number, order[column.number]
            costs = self.rows[column.row] = rows[column.row]
            if here > 0:  # halfway between the prices at which either neighbour would move
                before = rows[order[here - 1]]
                price += (costs[here] - costs[here - 1] + (before[here] - before[here - 1])) / 2.0
            column.price, largest = price, max(largest, abs(costs[here]))
        misfits: list[int] = []
        for column in self.columns:
            if self._least_rise(column, rows[column.row]) < -ROUNDING * largest:
                misfits.append(column.row)
                column.row = -1
        for row in misfits:
            self.put(row, rows[row])

    def least_rise(self, row: i64, costs: list[float]) -> float:
        """A lower bound, in O(size), on the rise in `total` if the row were replaced."""
        for column in self.columns:
            if column.row == row:
                return self._least_rise(column, costs)
        raise ValueError(row)

    def copy(self, other: "Assignment") -> None:
        for column in other.columns:
            own = self.columns[column.number]
            own.row, own.price = column.row, column.price
            self.rows[column.number] = other.rows[column.number]

    def total(self) -> float:
        """The least cost, once every row has been put."""
        total = 0.0
        for column in self.columns:
            total += self.rows[column.row][column.number]
        return total

    def magnitude(self) -> float:
        """Of the numbers behind `total`. Its rounding is in proportion to this."""
        magnitude = 0.0
        for column in self.columns:
            magnitude += abs(self.rows[column.row][column.number]) + abs(column.price)
        return magnitude

    def put(self, row: i64, costs: list[float]) -> None:
        """Add a row, or replace it, in O(size²)."""
        columns = self.columns
        self.rows[row] = costs
        for column in columns:
            if column.row == row:
                column.row = -1
            column.distance, column.reached = math.inf, False
        end = self._nearest(costs, 0.0, -1)
        while end.row >= 0:
            onward = self.rows[end.row]
            end = self._nearest(onward, end.distance + end.price - onward[end.number], end.number)
        for column in columns:
            if column.reached:
                column.price += column.distance - end.distance
        while end.came_from >= 0:
            end.row = columns[end.came_from].row
            end = columns[end.came_from]
        end.row = row

    def _least_rise(self, own: AssignmentColumn, costs: list[float]) -> float:
        least = math.inf
        for column in self.columns:
            least = min(least, costs[column.number] - column.price)
        return least - (self.rows[own.row][own.number] - own.price)

    def _nearest(self, costs: list[float], base: float, via: i64) -> AssignmentColumn:
        """One step of Dijkstra's search, from the row that has these costs."""
        best: i64 = -1
        least = math.inf
        for column in self.columns:
            if not column.reached:
                distance = base + costs[column.number] - column.price
                if distance < column.distance:
                    column.distance, column.came_from = distance, via
                if best < 0 or column.distance < least:
                    best, least = column.number, column.distance
        self.columns[best].reached = True
        return self.columns[best]


def _exchange_neighbours(order: list[int], rows: list[list[float]]) -> None:
    """An insertion sort, in which a row moves forward for as long as that lowers the total."""
    for start in range(1, i64(len(order))):
        here: i64 = start
        costs = rows[order[here]]
        while here > 0:
            before = rows[order[here - 1]]
            if costs[here] - costs[here - 1] <= before[here] - before[here - 1]:
                break
            order[here - 1], order[here] = order[here], order[here - 1]
            here -= 1
