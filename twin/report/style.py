"""The look that all figures share: small enough for a column or a phone, and readable in grey."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import AbstractPathEffect, withStroke

from twin.files import replacing

COLOURS = ("#0b5394", "#d55e00", "#009e73", "#222222", "#b3589a", "#b8860b", "#56a0d3", "#777777")
MARKERS = "os^DvP<X"
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
HALO: list[AbstractPathEffect] = [withStroke(linewidth=2, foreground="white")]
_SETTINGS = {
    "font.size": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e4e4e4",
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
    "svg.hashsalt": "twin",
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save figures inside this block. A caller's own Matplotlib settings are left as they were."""
    with matplotlib.rc_context(_SETTINGS):  # type: ignore[arg-type]
        yield


def canvas(width: float = 4.2, height: float = 3.1) -> tuple[Figure, Axes]:
    """A figure of one plot, in inches."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.add_subplot()


def colour(index: int) -> str:
    """The colours in turn."""
    return COLOURS[index % len(COLOURS)]


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def save(figure: Figure, stem: Path, kinds: tuple[str, ...] = ("pdf", "png")) -> list[Path]:
    """Write the figure in each format. The same figure gives the same bytes."""
    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in kinds]
    for kind, path in zip(kinds, paths, strict=True):
        with replacing(path) as scratch:
            figure.savefig(scratch, format=kind, dpi=200, metadata={"CreationDate": None} if kind == "pdf" else None)
    return paths


def embedded(figure: Figure) -> str:
    """The figure as a data address."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=200, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
