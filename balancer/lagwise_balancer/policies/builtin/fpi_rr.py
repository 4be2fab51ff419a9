"""FPI-RR: the first policy iteration from round-robin.

Hyytiä and Aalto, "Round-Robin Routing Policy", section 3.
"""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.assignment import Assignment
from lagwise_balancer.policies.builtin.least_cost import LeastCost
from lagwise_balancer.policies.declaration import Declaration, Plan
from lagwise_balancer.policies.least_score import TIE
from lagwise_balancer.policies.parameters import require_moments, require_traffic
from lagwise_balancer.policies.view import View
from lagwise_balancer.theory.costs import fee_value

MAX_ORDERED_SERVERS: Final = 128
MIN_SERVERS_TO_GUESS: Final = 16  # with fewer, the plain way is as quick
ROUNDING: Final = 1e-13  # of the costs that make up a total
MAX_TABLE_LOAD: Final = 0.999


@final
class ValueTable:
    """The waiting to come at one server under round-robin. See `theory.periodic`."""

    def __init__(self, table: Plan, phases: int) -> None:
        self.square: float = table["square"]
        self.slopes: list[float] = table["slopes"]
        self.reach: float = table["reach"]
        by_phase = table["remainders"]
        if not (self.reach > 0 and len(self.slopes) == len(by_phase) == phases):
            raise ValueError(table["rate"])
        self.points = [[float(each) for each in point] for point in zip(*by_phase, strict=True)]

    def fill(self, costs: list[float], fees: list[float], value: float, backlog: float) -> None:
        """The cost in each phase. Beyond the table's reach only the quadratic still changes."""
        last: i64 = len(self.points) - 1
        squared = backlog / self.reach * float(last * last)
        lower = upper = self.points[last]
        part = 0.0
        if squared < float(last * last):
            below = min(i64(math.sqrt(squared)), last - 1)
            part = (squared - float(below * below)) / float(2 * below + 1)
            lower, upper = self.points[below], self.points[below + 1]
        for phase in range(i64(len(costs))):
            quadratic, point = (self.square * backlog + self.slopes[phase]) * backlog, lower[phase]
            costs[phase] = fees[phase] + value * (quadratic + point + part * (upper[phase] - point))


class ImprovedRoundRobin(LeastCost):
    """The best server, and the best order for a round-robin to go on in after it.

    Must know: sizes, fees and the traffic. The cost to come is a sum over the servers, each in its
    own phase (equations 5 and 12). So the best order is an assignment of servers to phases. That
    is solved once, and its prices bound each server's score from below. It is updated only for the
    servers that might still win. That takes mostly O(servers²), and O(servers³) at worst.
    """

    def __init__(self, system: System, plan: Plan, ties: object = "first") -> None:
        super().__init__(system, [], ties)
        servers, least_fee = len(system.rates), min(system.mean_fees)
        by_rate = {table["rate"]: ValueTable(table, servers) for table in plan["tables"]}
        self.tables = [by_rate[rate] for rate in system.rates]
        self.fee_values = [
            [fee_value(phase, servers, fee - least_fee) for phase in range(servers)]
            for fee in system.mean_fees
        ]
        self.mean_value: float = system.mean_value
        self.order = Assignment(servers)
        self.trial = Assignment(servers)
        self.rows = [[0.0] * servers for _ in range(servers)]
        self.rows_with_job = [[0.0] * servers for _ in range(servers)]
        self.rises = [0.0] * servers  # in the cost to come; only a bound for one that cannot win
        self.rounding = 0.0  # the most by which that can move a score
        kinds = [*zip(system.rates, system.mean_fees, strict=True)]
        self.kinds = [kinds.index(kind) for kind in kinds]

    def choose(self, view: View) -> i64:
        for server in range(i64(len(self.tables))):
            self._fill(self.rows[server], server, view.backlog(server))
        for server in view.servers:
            backlog = view.backlog(server) + view.job_size / self.rates[server]
            self._fill(self.rows_with_job[server], server, backlog)
        if len(self.tables) >= MIN_SERVERS_TO_GUESS:
            self.order.solve_from_guess(self.rows)
            if self._is_clear(view, self._find_rises(view, True)):
                return super().choose(view)
        # The shortcuts round differently, and a journal must replay even where rounding decides.
        self.order.solve(self.rows)
        self._find_rises(view, False)
        return super().choose(view)

    def future_cost(self, server: i64, backlog: float, work: float) -> float:
        return self.rises[server]

    def _find_rises(self, view: View, once_for_equals: bool) -> float:
        """Returns the least score."""
        bounds: list[tuple[float, int]] = []
        largest = 0.0
        for server in view.servers:
            costs = self.rows_with_job[server]
            self.rises[server] = self.order.least_rise(server, costs)
            bounds.append((self.score(view, self.candidates[server]), server))
            largest = max(largest, max(abs(costs[0]), abs(costs[-1])))
        bounds.sort()
        self.rounding = ROUNDING * (self.order.magnitude() + largest)
        least, best = self.order.total(), math.inf
        known: dict[tuple[int, float], float] = {}
        for bound, server in bounds:
            if bound > best + 2.0 * TIE * abs(best) + 100.0 * self.rounding:
                break
            state = self.kinds[server] if once_for_equals else server, view.backlog(server)
            if state not in known:
                self.trial.copy(self.order)
                self.trial.put(server, self.rows_with_job[server])
                known[state] = self.trial.total() - least
            self.rises[server] = known[state]
            best = min(best, self.score(view, self.candidates[server]))
        return best

    def _is_clear(self, view: View, best: float) -> bool:
        """Whether the same servers tie for the least score, however the totals are rounded."""
        tied_up_to = best + TIE * abs(best)
        near: i64 = 0
        worst = best
        for server in view.servers:
            score = self.score(view, self.candidates[server])
            if score <= tied_up_to + self.rounding:
                near, worst = near + 1, max(worst, score)
        return near == 1 or worst + self.rounding <= tied_up_to

    def _fill(self, costs: list[float], server: i64, backlog: float) -> None:
        self.tables[server].fill(costs, self.fee_values[server], self.mean_value, backlog)


def _plan(system: System, **_: object) -> Plan:
    from lagwise_balancer.theory.periodic import PeriodicQueue, SizeInterval

    servers = len(system.rates)
    if servers > MAX_ORDERED_SERVERS:
        raise InputError(
            f"policy: fpi-rr takes at most {MAX_ORDERED_SERVERS} servers, not {servers}; "
            "use fpi-rnd"
        )
    require_traffic(system, "fpi-rr")
    sizes, turns = SizeInterval(require_moments(system.sizes)), [False] * (servers - 1) + [True]
    tables = []
    for rate in sorted(set(system.rates)):
        # Equal turns would overload a slow server, so each gets turns at the pace of its rate.
        arrival_rate = min(system.load, MAX_TABLE_LOAD) * servers * rate / system.mean_size
        queue = PeriodicQueue(turns, arrival_rate, rate, sizes)
        square, slopes = queue.quadratic()
        reach, remainders = queue.table()
        tables.append(
            {
                "rate": rate,
                "square": square,
                "slopes": slopes.tolist(),
                "reach": reach,
                "remainders": remainders.tolist(),
            }
        )
    return {"tables": tables}


POLICIES = [
    Declaration(
        name="fpi-rr",
        rule="the same, counting later jobs sent in turn",
        must_know="rates, sizes, fees, the traffic",
        build=ImprovedRoundRobin,
        parameters=("ties",),
        estimate="naive",
        needs="size",
        tracks_jobs=True,
        planner=_plan,
        uses_distribution=lambda _: True,
    )
]
