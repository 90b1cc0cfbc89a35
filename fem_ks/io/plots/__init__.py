"""Pictures of finished runs."""

from pathlib import Path

from matplotlib.figure import Figure

from fem_ks.io.results import atomic_path

_DOTS_PER_INCH = 130


def save_figure(path: Path, figure: Figure) -> None:
    """Write a picture, whole or not at all."""
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=_DOTS_PER_INCH)
