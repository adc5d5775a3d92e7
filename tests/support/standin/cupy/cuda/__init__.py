from . import device, runtime
from .device import Device

__all__ = ["Device", "device", "runtime"]
