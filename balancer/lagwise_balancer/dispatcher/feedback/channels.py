"""Every live channel from the backends."""

import aiohttp

from lagwise_balancer.dispatcher.feedback.acks import AckChannel
from lagwise_balancer.dispatcher.feedback.channel import Channel
from lagwise_balancer.dispatcher.feedback.llm_polls import LlmPollChannel
from lagwise_balancer.dispatcher.feedback.orca import OrcaChannel
from lagwise_balancer.dispatcher.feedback.polls import PollChannel
from lagwise_balancer.dispatcher.feedback.probes import ProbeChannel
from lagwise_balancer.dispatcher.pool.leasing import LeasingPool


def make_channels(leasing: LeasingPool, session: aiohttp.ClientSession) -> list[Channel]:
    """Responses need no channel: a lease reports them when it is released."""
    acks = AckChannel(leasing, session)
    return [
        acks,
        ProbeChannel(leasing, session, acks.links),
        PollChannel(leasing, session),
        OrcaChannel(leasing, session),
        LlmPollChannel(leasing, session),
    ]
