"""The progress bar of `quad`."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .stage import Stage

Report = Callable[[Stage, int], None]


@contextmanager
def progress_bar(enabled: bool) -> Iterator[Report]:
    """Yield a function that takes the best stage so far and the size last run."""
    if not enabled:
        yield lambda stage, m: None
        return
    try:
        with warnings.catch_warnings():
            # Without ipywidgets a notebook gets the text bar, which is no cause for a warning.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm, the 'progress' extra. Run: pip install tqdm") from error

    # No estimate of the time left: each digit takes longer than the one before, by a factor that is not yet known.
    with tqdm(total=100, desc="quad", bar_format="{l_bar}{bar}| {elapsed}{postfix}") as bar:
        farthest = 1.0

        def report(stage: Stage, m: int) -> None:
            """The bar shows the share of the digits that were missing at first."""
            nonlocal farthest
            farthest = max(farthest, stage.excess) if stage.trusted else farthest
            missing = math.log(stage.excess) / math.log(farthest) if stage.trusted and stage.excess > 1 else 0
            bar.n = int(100 * (1 - missing)) if stage.trusted else 0
            state = f"error {stage.excess:.2g} times the tolerance" if stage.excess > 1 else "within the tolerance"
            bar.set_postfix_str(f"m={m}, {state if stage.trusted else stage.result.status.name}")

        yield report
