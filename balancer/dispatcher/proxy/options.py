"""The settings that the request path reads."""


class Options:
    def __init__(self) -> None:
        self.job_headers = False
        self.size_header = b"lagwise-size"
        self.value_header = b"lagwise-value"
        self.max_header_bytes = 65536
        self.connect_timeout = 5.0
