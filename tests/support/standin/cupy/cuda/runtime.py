from .._array import counts, machine


class CUDARuntimeError(RuntimeError):
    pass


def getDeviceCount():
    if machine.fault == "driver":
        raise CUDARuntimeError("cudaErrorInsufficientDriver")
    return machine.devices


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
