"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..stepping.schedule import Schedule

Report = Callable[[float], None]
_DELAY_SECONDS = 2


@contextmanager
def progress_bar(schedule: Schedule, wanted: bool | None) -> Iterator[Report]:
    """Yield a function that takes the time reached. `None` wants a bar where someone watches."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda t: None
        return
    from tqdm import tqdm

    form = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
    with tqdm(total=1.0, delay=0 if wanted else _DELAY_SECONDS, miniters=0, bar_format=form) as bar:

        def report(t: float) -> None:
            bar.set_description_str(f"t = {t:.4g}", refresh=False)
            bar.update(min(1, (t - schedule.start) / (schedule.end - schedule.start)) - bar.n)

        yield report
