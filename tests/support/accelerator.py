"""A stand-in for a GPU, from which the engine makes its plan."""

import types


def accelerator(gigabytes=16, in_use=0):
    memory = {"bytes_limit": int(gigabytes * 2**30), "bytes_in_use": int(in_use * 2**30)}
    return _Device(platform="gpu", memory_stats=lambda: memory)


class _Device(types.SimpleNamespace):
    __hash__ = object.__hash__
