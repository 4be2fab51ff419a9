"""Readers of the OpenAI API: its requests, its answers and its list of models. No I/O."""
