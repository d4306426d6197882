"""The report's figures, from one pass over the map."""

import base64
import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from safecert.reporting import pictures, style
from safecert.reporting.counterexamples import draw_counterexamples
from safecert.reporting.explorer import Explorer
from safecert.reporting.flights import FlightFigures
from safecert.reporting.reductions import gather
from safecert.reporting.slices import candidate_slices, centres_of, in_plane
from safecert.runs.flights import FlightRecord
from safecert.runs.run import Run, store_of
from safecert.study import problem_of
from safecert.support.arrays import Array


def as_image(figure: Figure) -> str:
    """`savefig` would draw it twice, and take as long again to pack it."""
    figure.set_dpi(150)
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.save(buffer, "png", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _sheet(parts: Sequence[pictures.Picture]) -> str:
    figure, axes = style.panels(len(parts), len(parts[0].view.shown) == 1)
    style.legend_below(
        figure, [handle for ax, part in zip(axes, parts) for handle in part.draw(ax)]
    )
    return as_image(figure)


class ReportFigures:
    def __init__(self, run: Run) -> None:
        self.run, self.problem = run, problem_of(run.study)
        slices, self.explorer = candidate_slices(run), Explorer(self.problem)
        gather(store_of(run), [*self.explorer.needs, *(part.needs[0] for part in slices)])
        self.in_plane = in_plane(self.problem, centres_of(run), self.problem.display.plane)
        others = [s for s in slices if not self.in_plane or s.view.shown != self.in_plane.shown]
        self.slices = sorted(others or slices, key=pictures.Methods.interest, reverse=True)
        self.view = self.slices[0].view

    def of_map(self, cells: tuple[Array, Array] | None) -> dict[str, str]:
        shown = [part.view for part in self.slices[: 3 if self.in_plane else 4]]
        sheets: dict[str, list[pictures.Picture]] = {"methods": list(self.slices[: len(shown)])}
        if self.in_plane:
            shown.insert(1, self.in_plane)
            sheets["methods"].insert(1, pictures.Methods(self.in_plane))
        # A plane that a hidden axis moves has no projection.
        steady = [view for view in shown if not view.hides(view.plane or ())]
        sheets["status"] = [pictures.Statuses(replace(view, hidden="some")) for view in steady[:2]]
        worst = replace(self.view, hidden="every")
        sheets["margin"] = [pictures.Values(worst, "margin")]
        if self.run.summary["counts"]["incompatible"]:
            sheets["margin"].append(pictures.Values(replace(worst, hidden="some"), "alpha_factor"))
        if self.problem.plant.uncertainty:
            sheets["robust"] = [pictures.Robust(view) for view in shown[:2]]
        if cells:
            sheets["proof"] = [pictures.Proof(view, *cells) for view in shown[:2]]
        fresh = [part for parts in sheets.values() for part in parts if part not in self.slices]
        gather(store_of(self.run), [need for part in fresh for need in part.needs])
        return {name: _sheet(parts) for name, parts in sheets.items()}

    def counterexamples(self, checks: Sequence[dict[str, Any]]) -> str | None:
        return as_image(draw_counterexamples(self.run, self.view, checks)) if checks else None


def flight_image(record: FlightRecord, name: str) -> str:
    """Of the "trajectories" or the "histories"."""
    with style.styled(), np.errstate(all="ignore"):
        figures, paths = FlightFigures(record), name == "trajectories"
        figure = style.new_figure(style.WIDTH, 8 if paths else 7.4)
        (figures.draw_trajectories if paths else figures.draw_histories)(figure)
        return as_image(figure)
