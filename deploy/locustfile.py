"""Sends a scenario's jobs open-loop: locust -f locustfile.py --scenario FILE --host URL"""

from lagwise.locust import OpenLoopUser  # noqa: F401
