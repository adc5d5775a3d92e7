from types import SimpleNamespace

from .._array import machine
from . import device, runtime
from .device import Device

__all__ = ["Device", "device", "get_current_stream", "runtime"]


def get_current_stream():
    return SimpleNamespace(ptr=machine.stream)
