from .._array import machine


class CUDARuntimeError(RuntimeError):
    pass


def getDeviceCount():
    if machine.fault == "driver":
        raise CUDARuntimeError("cudaErrorInsufficientDriver")
    return machine.devices


def getDeviceProperties(device):
    return {"name": b"no GPU: the test suite's stand-in"}
