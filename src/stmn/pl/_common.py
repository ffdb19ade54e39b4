"""What every figure shares: its axes, how it is shown and saved, its colours, and names as plain text."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

import numpy as np

from stmn.get._appearance import category_colors as category_colors

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Drawn = TypeVar("_Drawn")

# Vermilion and blue from Okabe and Ito's palette, which stay apart with every common colour blindness.
POSITIVE, NEGATIVE, NEUTRAL = "#d55e00", "#0072b2", "#b3b3b3"
SIGNED_COLORMAP = "RdBu_r"
_LEGEND_ROW_INCHES = 0.23
_BESIDE_AXES: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1.02, 0.5)}
Save: TypeAlias = bool | str | PathLike[str] | None


def literal(name: object) -> str:
    """A name that Matplotlib draws as it is written, and not as mathematics.

    A label that starts with `_` is left out of a legend unless the legend is given its handles and labels.
    """
    return str(name).replace("$", r"\$")


def single_axes(ax: Axes | None, *, size: tuple[float, float] = (5.0, 4.0)) -> Axes:
    """The caller's axes, or those of a new figure of `size` inches."""
    return panels(ax, 1, size=size)[0]


def panels(
    ax: Axes | Sequence[Axes] | np.ndarray | None,
    count: int,
    *,
    size: tuple[float, float] = (4.0, 3.2),
    n_columns: int = 4,
    layout: Literal["constrained", "compressed"] = "constrained",
) -> list[Axes]:
    """`count` axes: the caller's, or a new figure's, row by row and each of `size` inches.

    One `ax` for several panels is replaced by a grid that fills its place.
    """
    import matplotlib.pyplot as plt

    n_columns = min(count, n_columns)
    n_rows = -(-count // n_columns)
    if ax is None:
        figure = plt.figure(figsize=(size[0] * n_columns, size[1] * n_rows), layout=layout)
        return [figure.add_subplot(n_rows, n_columns, panel + 1) for panel in range(count)]
    given = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(given) >= count:
        return given[:count]
    if len(given) != 1 or given[0].get_subplotspec() is None:
        msg = f"This figure has {count} panels, but `ax` holds {len(given)}. Pass {count} Axes, one subplot, or None."
        raise ValueError(msg)
    figure, grid = given[0].figure, given[0].get_subplotspec().subgridspec(n_rows, n_columns)
    given[0].remove()
    return [figure.add_subplot(grid[panel]) for panel in range(count)]


def open_frame(ax: Axes, *, whole_x: bool = False) -> None:
    """Keep only the left and bottom lines of the frame. `whole_x` is for an x axis that counts."""
    from matplotlib.ticker import MaxNLocator

    ax.spines[["top", "right"]].set_visible(False)
    if whole_x:
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def side_legend(
    ax: Axes | list[Axes],
    handles: Sequence[Any],
    labels: Sequence[object],
    *,
    title: str | None = None,
    widen: bool = False,
    loc: str | None = None,
    font: dict[str, Any] | None = None,
) -> None:
    """A legend to the right of the axes, or inside them at Matplotlib's `loc`, with its labels as plain text.

    `widen` is for a figure of our own making: it adds room for the legend, which for a list of panels then belongs
    to the whole figure.
    """
    widen = widen and loc is None
    is_shared = widen and isinstance(ax, list)
    if isinstance(ax, list):
        ax = max(ax, key=lambda panel: panel.get_position(original=True).x1)
    figure: Any = ax.figure
    n_rows = max(4, int(figure.bbox.height / figure.dpi / _LEGEND_ROW_INCHES) - 2)
    owner, place = (figure, {"loc": "outside right center"}) if is_shared else (ax, _BESIDE_AXES)
    legend = owner.legend(
        handles,
        [""] * len(handles),
        title=None if title is None else literal(title),
        frameon=loc is not None,
        edgecolor="none",
        prop=font,
        ncols=max(1, -(-len(handles) // n_rows)),
        **(place if loc is None else {"loc": loc}),
    )
    # Set afterwards, because Matplotlib before 3.10 drops labels that start with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(literal(label))
    if widen:
        figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)


def finish(
    drawn: _Drawn,
    *,
    show: bool | None,
    ax: object = None,
    save: Save = None,
    name: str = "stmn",
    title: str | None = None,
) -> _Drawn | None:
    """Save the figure if asked to. Then show it and return nothing, or else return `drawn`, which is one or more Axes.

    `name` is that of the function, and `ax` is its argument. With `show=None`, Scanpy's `settings.autoshow` decides,
    but a figure that the caller is putting together is never shown half done. A `title` replaces the figure's own.
    """
    first, *others = np.ravel(np.asarray(drawn, dtype=object))
    if title is not None and others and ax is None:
        first.figure.suptitle(literal(title))
    elif title is not None:
        first.set_title("", loc="left")
        first.set_title(literal(title))
    if save:
        save_figure(first.figure.figure, save, name)
    if show is None:
        from scanpy import settings

        show = ax is None and settings.autoshow
    if not show:
        return drawn
    import matplotlib.pyplot as plt

    plt.show()
    return None


def save_figure(figure: Figure, save: Save, name: str) -> None:
    """Write the figure of the function `name`, in the format of the file's ending or else in Scanpy's."""
    from scanpy import settings

    if not isinstance(save, bool | str | PathLike):
        msg = f"`save` must be True, a file name or a path, not {save!r}."
        raise TypeError(msg)
    if save is True or (isinstance(save, str) and Path(save).name == save):
        text = "" if save is True else save
        is_ending = text[:1] in ("", "_", "-", ".")
        path = Path(settings.figdir) / (f"{name}{settings.plot_suffix}{text}" if is_ending else text)
    else:
        path = Path(save).expanduser()  # type: ignore[arg-type]
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        path = path.with_name(f"{path.name}.{settings.file_format_figs}")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, bbox_inches="tight")
