"""Show how far a long solve has got."""

from tqdm import tqdm


def progress_bar(show: bool, title: str, unit: str, total: int | None = None) -> tqdm:
    """A bar that appears after a second, and only on a terminal: never in logs or notebooks."""
    hidden = None if show else True  # None leaves it to tqdm, which asks for a terminal
    return tqdm(
        desc=title, unit=unit, total=total, delay=1, miniters=0, leave=False, disable=hidden
    )
