"""The request path: asyncio protocols over httptools.

    client --> Client --> Exchange --> Upstream --> backend
               one per    one per      one per pooled
               connection request      connection

An Exchange takes a backend from the Dispatcher, and settles with it once, however it ends.
"""
