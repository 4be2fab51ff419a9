"""How often a replica may send: seldom when it is busy, since requests need the CPU more."""

from lagwise_balancer.protocol.peers import HEARTBEAT_INTERVAL, MESSAGES_PER_SECOND

MIN_MESSAGES_PER_SECOND = 150
BURST = 3  # batches that may follow each other without a pause, after a quiet spell
MEASURED_OVER = 0.1  # seconds
URGENT_BURST = 256  # messages


class Pacer:
    """A token bucket, whose rate falls with the square of the share of a core that is idle."""

    def __init__(self) -> None:
        self.allowed_at = 0.0  # of the next batch
        self._rate = float(MESSAGES_PER_SECOND)
        self._measured_at = self._cpu_seconds = 0.0

    def on_batch(self, messages: int, now: float, cpu_seconds: float) -> None:
        """`cpu_seconds` is all that the process has used."""
        if now - self._measured_at >= MEASURED_OVER:
            idle = max(0.0, 1.0 - (cpu_seconds - self._cpu_seconds) / (now - self._measured_at))
            self._rate = max(MIN_MESSAGES_PER_SECOND, MESSAGES_PER_SECOND * idle * idle)
            self._measured_at, self._cpu_seconds = now, cpu_seconds
        pause = min(messages / self._rate, HEARTBEAT_INTERVAL)
        self.allowed_at = max(self.allowed_at, now - BURST * pause) + pause


class UrgentPacer:
    """A second token bucket, for news that is worth its CPU however busy the process is."""

    def __init__(self) -> None:
        self._full_at = 0.0

    def admits(self, messages: int, now: float) -> bool:
        full_at = max(self._full_at, now)
        if full_at - now > URGENT_BURST / MESSAGES_PER_SECOND:
            return False
        self._full_at = full_at + messages / MESSAGES_PER_SECOND
        return True
