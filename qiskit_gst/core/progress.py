"""Progress bars, for work that someone is waiting on."""

import sys

from tqdm import tqdm


def progress_bar(total: int, task: str, unit: str, show: bool | None = None) -> tqdm:
    """Return a bar that by default shows at a terminal or in a notebook, if there are steps."""
    if show is None and (total < 2 or _in_notebook()):
        show = total > 1
    hidden = None if show is None else not show
    return tqdm(total=total, desc=task, unit=unit, disable=hidden, leave=False)


def _in_notebook() -> bool:
    """A kernel's streams are not terminals, though a person reads them."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
