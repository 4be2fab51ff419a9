"""Round-robin, plain and generalised."""

from mypy_extensions import i64

from balancer.knowledge.view import View
from balancer.policies.policy import Policy


class RoundRobin(Policy):
    """The servers of a sequence in turn, over and over. Must know: its own last choice."""

    def __init__(self, sequence: list[int], servers: int) -> None:
        self.sequence = sequence
        self.servers = servers
        self.turn: i64 = 0

    def choose(self, view: View) -> i64:
        server = self.sequence[self.turn]
        self.turn = (self.turn + 1) % len(self.sequence)
        return server

    def shares(self) -> list[float]:
        turns = [0] * self.servers
        for server in self.sequence:
            turns[server] += 1
        return [count / len(self.sequence) for count in turns]
