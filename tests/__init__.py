"""A real package, so that a `tests` which some library installs cannot shadow it."""
