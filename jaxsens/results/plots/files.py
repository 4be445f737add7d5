"""Plots as files, with no window and no pyplot state."""

import io
import warnings
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.transforms import Bbox, blended_transform_factory

from .style import SIZE

_COLUMN, _HEIGHT, _ROW, _MARGIN = 3.5, 2.0, 0.15, 0.06  # Inches.
_PRINT: Any = {
    "font.size": 8.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    # Text stays text, and the same figure gives the same bytes.
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxsens",
    "pdf.fonttype": 42,
    "savefig.bbox": "standard",
}
_UNDATED: Any = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def _saved(figure: Figure, kind: str) -> bytes:
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        if kind == "png":
            # `savefig` would draw it twice. Flat colours pack as well by runs, and faster.
            canvas: Any = figure.canvas
            canvas.print_png(data, pil_kwargs={"compress_type": zlib.Z_RLE})
        else:
            figure.savefig(data, format=kind, metadata=_UNDATED[kind])
    return data.getvalue()


def png(draw: Callable[..., Any]) -> bytes:
    """What `draw(ax)` draws, at a screen's size."""
    # For one axes this layout does as well as the constrained one, in one pass rather than two.
    figure = Figure(figsize=SIZE, dpi=150, layout=TightLayoutEngine(pad=0.5))
    FigureCanvasAgg(figure)
    draw(figure.add_subplot())
    return _saved(figure, "png")


def _fit_to_column(ax: Any) -> None:
    """The axes keep their height, and the figure grows to hold the words around them."""
    figure, legend, title = ax.figure, ax.get_legend(), ax._left_title
    inches = figure.dpi_scale_trans.inverted()
    # A plot with a line for each name has its ticks fixed.
    names = ax.get_yticklabels() if ax.get_gid() == "rows" else []
    lines = max((name.get_text().count("\n") + 1 for name in names), default=0)
    height = max(_ROW * (0.3 + 0.8 * lines) * (len(names) + 1), 1) if names else _HEIGHT
    figure.set_size_inches(_COLUMN, height)
    ax.set_position((0.17, 0, 0.8, 1))
    # The title and the legend start at the figure's edge, so they need no room beside the axes.
    edge = _MARGIN / _COLUMN
    title.set(
        x=edge, transform=blended_transform_factory(figure.transFigure, title.get_transform())
    )
    if legend is not None:
        under = legend.get_bbox_to_anchor()._transform
        legend.set_bbox_to_anchor((edge, 0), blended_transform_factory(figure.transFigure, under))
    words = [ax.xaxis, ax.yaxis, *(text for text in ax.texts if text.get_in_layout())]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        renderer, inner = figure.canvas.get_renderer(), ax.bbox.transformed(inches)
        boxes = [word.get_tightbbox(renderer) for word in words]
        around = Bbox.union([ax.bbox, *filter(None, boxes)]).transformed(inches)
        boxes = [part.get_window_extent(renderer) for part in (title, legend) if part is not None]
    whole = Bbox.union([around, *(box.transformed(inches) for box in boxes)])
    left, right = inner.x0 - around.x0 + _MARGIN, max(around.x1 - inner.x1, 0.08) + _MARGIN
    needed = max(left + right + 1.2, *(box.width / figure.dpi + 2 * _MARGIN for box in boxes))
    width, total = max(_COLUMN, needed), whole.height + 2 * _MARGIN
    figure.set_size_inches(width, total)
    bottom = inner.y0 - whole.y0 + _MARGIN
    ax.set_position((left / width, bottom / total, 1 - (left + right) / width, height / total))


def for_print(draw: Callable[..., Any], kinds: Iterable[str]) -> dict[str, bytes]:
    """What `draw(ax)` draws, as wide as a journal's column, in each kind of file."""
    with matplotlib.rc_context(_PRINT):
        figure = Figure(dpi=300)
        figure.set_layout_engine("none")
        FigureCanvasAgg(figure)
        _fit_to_column(draw(figure.add_subplot()))
        return {kind: _saved(figure, kind) for kind in kinds}
