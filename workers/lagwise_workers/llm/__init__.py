"""A modelled server of a large language model (LLM), which speaks the OpenAI API."""
