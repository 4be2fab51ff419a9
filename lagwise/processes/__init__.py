"""Running workers and dispatchers: in this process, or in children that cannot outlive it."""
