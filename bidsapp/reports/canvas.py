"""What all charts share: their colours, their panels and the text of their labels."""

from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Dots per inch of a chart's PNG, which is for the screen.
DPI = 100
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666")
# For lines of reference, such as zero, which should not compete with the data.
REFERENCE_GREY = "#999999"
# In characters. A longer name would crowd out the chart.
_LONGEST_NAME = 60

# In inches: a panel, its axes, and the room for labels at their left, below, and below and above.
_PANEL_WIDTH = 4.8
_AXES_WIDTH = 3.9
_LEFT_MARGIN = 0.9
_BOTTOM_MARGIN = 0.5
_VERTICAL_MARGINS = 0.85


def shortened(text: str, longest: int = _LONGEST_NAME) -> str:
    """Keep the end of a text that has more than `longest` characters."""
    if len(text) <= longest:
        return text
    n_kept = longest - 1
    return f"…{text[-n_kept:]}"


def as_label(name: object) -> str:
    """Shorten a user's text, and keep matplotlib from reading it as a formula."""
    return shortened(str(name)).replace("$", r"\$")


def as_labels(names: Iterable[object]) -> list[str]:
    return [as_label(name) for name in names]


def open_frame(axis: Axes) -> None:
    """Hide the top and the right of the frame."""
    axis.spines[["top", "right"]].set_visible(False)


def set_title(axis: Axes, text: str) -> None:
    # A stated height spares matplotlib measuring everything in the panel.
    axis.set_title(text, y=1.02, fontsize=11)


def chart(n_panels: int, height: float = 2.6, spare: float = 0.2) -> tuple[Figure, list[Axes]]:
    """Return a figure with panels side by side, and their axes.

    The margins are fixed, because matplotlib's own layout takes most of the time.

    Parameters
    ----------
    n_panels
        How many.
    height, spare
        In inches: the figure's height, and the room at its right, as for a legend.
    """
    width = _PANEL_WIDTH * n_panels + spare
    figure = Figure((width, height), DPI)
    axes = []
    for number in range(n_panels):
        left = _PANEL_WIDTH * number + _LEFT_MARGIN
        # Left, bottom, width and height, as shares of the figure.
        box = (
            left / width,
            _BOTTOM_MARGIN / height,
            _AXES_WIDTH / width,
            1 - _VERTICAL_MARGINS / height,
        )
        axis = figure.add_axes(box)
        axis.set_prop_cycle(color=COLOURS)
        open_frame(axis)
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axis.yaxis.set_major_locator(MaxNLocator(4))
        axes.append(axis)
    return figure, axes
