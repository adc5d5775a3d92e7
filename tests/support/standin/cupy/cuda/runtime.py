from types import SimpleNamespace

from .._array import counts, machine

memoryTypeDevice, memoryTypeManaged, cudaDevAttrConcurrentManagedAccess = 2, 3, 89


class CUDARuntimeError(RuntimeError):
    pass


def getDeviceCount():
    if machine.fault == "driver":
        raise CUDARuntimeError("cudaErrorInsufficientDriver")
    return machine.devices


def driverGetVersion():
    return machine.driver


def deviceGetAttribute(attribute, device):
    return {cudaDevAttrConcurrentManagedAccess: int(machine.pages)}[attribute]


def pointerGetAttributes(ptr):
    """The allocators' addresses are nothing but the type of their memory."""
    return SimpleNamespace(type=ptr)


def getDevice():
    return machine.current


def setDevice(device):
    machine.touched.add(device)
    if device == machine.busy:
        raise CUDARuntimeError("cudaErrorDevicesUnavailable")
    machine.current = device


def memGetInfo():
    return machine.memory - machine.live, machine.memory


def deviceSynchronize():
    counts["synchronizations"] += 1


def getDeviceProperties(device):
    return {"name": b"no GPU: the test suite's stand-in", "totalGlobalMem": machine.memory}
