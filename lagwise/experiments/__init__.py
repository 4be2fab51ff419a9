"""The three answers to a scenario, and their comparison."""
