from .._array import counts, machine
from .runtime import setDevice


class Device:
    def __init__(self, device=None):
        self.id = machine.current if device is None else getattr(device, "id", device)

    def __enter__(self):
        self._before = machine.current
        setDevice(self.id)
        return self

    def __exit__(self, *_):
        setDevice(self._before)

    def synchronize(self):
        counts["synchronizations"] += 1
