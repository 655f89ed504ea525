"""Draws the report's figures as PNG bytes, without pyplot and so without any window."""

import io
from collections.abc import Mapping, Sequence

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import spearmanr

Series = Mapping[str, Mapping[str, float]]
"""Values by series, then by language."""
Points = Mapping[str, Mapping[str, tuple[float, float]]]
"""Points by series, then by their label."""

# Okabe and Ito's colours, which colour-blind readers tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_GREY = "#777777"
_MOST_AXIS_LABELS = 60
_MOST_POINT_LABELS = 16
_STYLE = {
    "text.parse_math": False,  # users' names are drawn as they are, even with a `$`
    "axes.spines.top": False,
    "axes.spines.right": False,
}
plain_text = matplotlib.rc_context(_STYLE)


@plain_text
def box_plot(series: Series, label: str) -> bytes:
    """Draws a box for each series of ratios, and a line at 1."""
    axes = _axes(width=7)
    boxes = [list(values.values()) for values in series.values()]
    axes.boxplot(boxes, flierprops={"markersize": 3})
    axes.set_xticks(range(1, len(series) + 1), list(series))
    axes.axhline(1, color=_GREY, linewidth=0.8, linestyle=":")
    axes.set_ylabel(label)
    return _png(axes)


@plain_text
def by_language(series: Series, label: str, from_zero: bool = True) -> bytes:
    """Draws a dot for each language and series. Languages are sorted by the first series."""
    first = next(iter(series.values()))
    languages = {language for values in series.values() for language in values}
    order = sorted(languages, key=lambda language: (first.get(language, 0), language))
    axes = _axes(width=9)
    colours = _colours(list(series))
    dot_size = 36 if len(order) <= _MOST_AXIS_LABELS else 10
    for name, values in series.items():
        places = [place for place, language in enumerate(order) if language in values]
        heights = [values[order[place]] for place in places]
        axes.scatter(places, heights, s=dot_size, label=name, color=colours[name])

    step = len(order) // _MOST_AXIS_LABELS + 1
    ticks = range((len(order) - 1) % step, len(order), step)  # the last language is always named
    caption = f"{len(order)} languages"
    font_size = 9
    if step > 1:
        caption += f", one in {step} labelled"
        font_size = 7
    axes.set_xticks(ticks, [order[tick] for tick in ticks], rotation=90, fontsize=font_size)
    axes.set(xlabel=caption, ylabel=label)
    if from_zero:
        axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return _png(axes)


@plain_text
def scatter(series: Points, x_label: str, y_label: str, correlate: bool = True) -> bytes:
    """Draws the points of each series. With `correlate`, the legend has their rank correlation."""
    axes = _axes(width=7)
    colours = _colours(list(series))
    for name, points in series.items():
        colour = colours[name]
        xs, ys = zip(*points.values(), strict=True)
        label = name
        if correlate and len(xs) > 2 and len(set(xs)) > 1 and len(set(ys)) > 1:
            label += f" (Spearman's ρ = {spearmanr(xs, ys)[0]:.2f})"
        axes.scatter(xs, ys, s=24, label=label, color=colour)
        if len(points) <= _MOST_POINT_LABELS:
            for text, point in points.items():
                axes.annotate(text, point, (4, 3), textcoords="offset points", size=7, color=colour)
    axes.margins(x=0.1)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.legend(frameon=False)
    return _png(axes)


@plain_text
def calibration(series: Mapping[str, Sequence[Mapping[str, float]]]) -> bytes:
    """Draws each series' `observed` accuracy against the `stated` one. A dot's area is its share of `examples`."""
    axes = _axes(width=7)
    colours = _colours(list(series))
    axes.plot([0, 100], [0, 100], color=_GREY, linewidth=0.8, linestyle=":")
    for name, bins in series.items():
        stated, observed, examples = ([row[key] for row in bins] for key in ("stated", "observed", "examples"))
        axes.plot(stated, observed, label=name, color=colours[name])
        axes.scatter(stated, observed, s=[6 + 300 * count / sum(examples) for count in examples], color=colours[name])
    axes.set(xlabel="stated probability (%)", ylabel="outputs that are exactly right (%)")
    axes.legend(frameon=False)
    return _png(axes)


def _axes(width: float) -> Axes:
    axes = Figure((width, 4.2), layout="constrained").subplots()
    axes.grid(axis="y", alpha=0.25)
    return axes


def _colours(names: Sequence[str]) -> dict[str, str]:
    """Each series' colour. Names are sorted, so that each has the same colour in every figure."""
    colours = {"utf8": _GREY}
    for index, name in enumerate(sorted(name for name in names if name != "utf8")):
        colours[name] = _COLOURS[index % len(_COLOURS)]
    return colours


def _png(axes: Axes) -> bytes:
    file = io.BytesIO()
    # Without matplotlib's version in it, the file changes only when the figure does.
    axes.figure.savefig(file, format="png", dpi=110, metadata={"Software": None})
    return file.getvalue()
