from .._array import counts, machine


class Device:
    def __init__(self, device=None):
        self.id = machine.current if device is None else getattr(device, "id", device)

    def __enter__(self):
        self._before, machine.current = machine.current, self.id
        return self

    def __exit__(self, *_):
        machine.current = self._before

    def synchronize(self):
        counts["synchronizations"] += 1

    @property
    def mem_info(self):
        return machine.memory - machine.live, machine.memory
