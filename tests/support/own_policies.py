"""Policies as users write them, sound and faulty."""


class FirstShortest:
    """The first of the shortest queues."""

    estimate = "delay-aware"

    def choose(self, view):
        return min(view.servers, key=lambda server: round(view.queue_length(server), 9))


class BySize:
    needs_size = True

    def __init__(self, cut=1.0):
        self.cut = cut

    def choose(self, view):
        return int(view.job_size > self.cut)


class Peeks:
    def choose(self, view):
        return int(view.job_size > 1)


class Raises:
    def choose(self, view):
        return 1 // 0


class Strays:
    def choose(self, view):
        return -1


class Last:
    def choose(self, view):
        return view.servers[-1]


class Exits:
    def choose(self, view):
        raise SystemExit(3)
