"""Which policy to run: from a record of real traffic to a scenario, and from that to a ranking."""
