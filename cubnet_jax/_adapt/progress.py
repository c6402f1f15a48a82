"""The progress bar of `quad`."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[int, str], None]


@contextmanager
def progress_bar(enabled: bool, total: int) -> Iterator[Report]:
    """Yield a function that takes the evaluations so far and a line of text."""
    if not enabled:
        yield lambda evaluations, text: None
        return
    try:
        with warnings.catch_warnings():
            # Without ipywidgets a notebook gets the text bar, which is no cause for a warning.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm, the 'progress' extra. Run: pip install tqdm") from error

    with tqdm(total=total, desc="quad", unit=" evaluations", unit_scale=True) as bar:

        def report(evaluations: int, text: str) -> None:
            bar.update(evaluations - bar.n)
            bar.set_postfix_str(text)

        yield report
        bar.total = bar.n  # the budget is a limit, and what is left of it is not work outstanding
