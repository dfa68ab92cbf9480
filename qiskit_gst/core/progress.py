"""Progress bars, for work that someone is waiting on."""

import sys

from tqdm import tqdm


def progress_bar(total: int, task: str, unit: str, show: bool | None = None) -> tqdm:
    """Return a bar that by default shows at a terminal or in a notebook, once a second is gone."""
    if show is not None:
        return tqdm(total=total, desc=task, unit=unit, disable=not show, leave=False)
    # A kernel's streams are not terminals, though a person reads them.
    hidden = False if "ipykernel.zmqshell" in sys.modules and _in_kernel() else None
    return tqdm(total=total, desc=task, unit=unit, disable=hidden, leave=False, delay=1)


def _in_kernel() -> bool:
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")
