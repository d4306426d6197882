"""The report's figures, as images to embed in the page."""

import base64
import io
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from safecert.presentation.figures import style
from safecert.presentation.figures.counterexamples import draw_counterexamples
from safecert.presentation.figures.flights import Histories, Trajectories
from safecert.presentation.figures.node_values import Statuses, Values
from safecert.presentation.figures.pictures import Picture
from safecert.presentation.figures.reductions import gather
from safecert.presentation.figures.safe_sets import Methods, Proof, Robust
from safecert.presentation.figures.slice_finder import SliceFinder
from safecert.presentation.figures.slices import candidate_slices, centres_of, in_plane, leading
from safecert.presentation.report.explorer import Explorer
from safecert.storage.run import Run, store_of
from safecert.study import problem_of
from safecert.support.arrays import Array
from safecert.support.results import Json

_MOST_PANELS = 6


def as_image(figure: Figure) -> str:
    """Return a figure as a data URL. `savefig` would draw it twice, and compress it slowly."""
    figure.set_dpi(150)
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.save(buffer, "png", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _sheet(parts: Sequence[Picture]) -> str:
    """Return one figure with a panel for each picture, as a data URL."""
    figure, axes = style.panels(len(parts), len(parts[0].view.shown) == 1)
    style.legend_below(
        figure, [handle for ax, part in zip(axes, parts) for handle in part.draw(ax)]
    )
    return as_image(figure)


class ReportFigures:
    """Chooses the report's slices, and draws them.

    Attributes:
        views: the slices of the safe set.
        view: the slice that is used where there is only one.
        failures: the slices through findings.
        unseen: the constraints that bound the safe set in none of `views`.
        explorer: the explorer, with its reductions gathered.
    """

    def __init__(self, run: Run) -> None:
        self.run, self.problem = run, (problem := problem_of(run.study))
        slices, self.explorer = candidate_slices(run), Explorer(problem)
        finder = SliceFinder(problem)
        reductions = (
            *self.explorer.reductions,
            *finder.reductions,
            *(part.reductions[0] for part in slices),
        )
        gather(store_of(run), reductions)
        plane = in_plane(problem, centres_of(run), problem.display.plane)
        others = [s for s in slices if not plane or s.view.shown != plane.shown]
        usual = [s.view for s in sorted(others or slices, key=Methods.score, reverse=True)]
        bounding = finder.bounding_constraints([usual[0], *filter(None, [plane])])
        chosen = list(bounding)[:_MOST_PANELS]
        # Further slices fill the last row, and make a second one if there is none.
        chosen += usual[1:][: len(chosen) % 2 + 2 * (len(chosen) < 3)]
        self.view = leading({view: names for view, names in bounding.items() if not view.plane})
        self.views = [
            replace(view, topic=f"At work: {', '.join(names)}")
            if (names := bounding.get(view))
            else view
            for view in chosen
        ]
        self.failures = list(finder.failures(self.view, run.summary["checks"]))
        seen = {name for view in chosen for name in bounding.get(view, ())}
        self.unseen = [
            c.name for c in problem.constraints if c.name not in seen and self.view.others
        ]

    def of_map(self, cells: tuple[Array, Array] | None) -> dict[str, str]:
        """Return the images of the map, by name. `cells` are the corners of any proved cells."""
        shown = [replace(view, topic="") for view in self.views]
        sheets: dict[str, list[Picture]] = {}
        sheets["methods"] = [Methods(view) for view in self.views]
        # A plane that a hidden axis moves has no projection.
        steady = [replace(v, hidden="some") for v in shown if not v.hides(v.plane or ())]
        failures = self.failures[:3]
        views = [*steady[: 2 - len(failures) % 2], *failures]
        sheets["status"] = [Statuses(view) for view in views]
        worst = replace(self.view, hidden="every")
        if self.problem.plant.inputs:
            sheets["margin"] = [Values(worst, "margin")]
        if self.run.summary["counts"]["incompatible"]:
            sheets["margin"].append(Values(replace(worst, hidden="some"), "alpha_factor"))
        if self.problem.plant.uncertainty:
            sheets["robust"] = [Robust(view) for view in shown[:2]]
        if cells:
            sheets["proof"] = [Proof(view, *cells) for view in shown[:2]]
        gather(
            store_of(self.run),
            (n for parts in sheets.values() for p in parts for n in p.reductions),
        )
        return {name: _sheet(parts) for name, parts in sheets.items()}

    def counterexamples(self, checks: Sequence[Json]) -> str | None:
        """Return the image of where these findings lie, if there are any."""
        return as_image(draw_counterexamples(self.run, self.view, checks)) if checks else None


def flight_sheet(figures: Trajectories | Histories) -> str:
    """Return one figure of the simulation, as a data URL."""
    with style.styled(), np.errstate(all="ignore"):
        figure = style.new_figure(style.WIDTH, figures.height)
        figures.draw(figure)
        return as_image(figure)
