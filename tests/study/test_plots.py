import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb

from psotrain.study.output import plots

LONG, SHORT, POINT = ([0, 10], [1, 1]), ([8, 9], [1, 1]), ([8], [1])


@pytest.mark.parametrize(
    "curves", [(SHORT, LONG), (LONG, SHORT), (POINT, LONG), (LONG, POINT), (SHORT, LONG, LONG)]
)
def test_a_short_curve_shows_where_a_long_one_runs_through_it(curves):
    figure, (axes,) = plots.panels(1, 1)
    for index, curve in enumerate(curves):
        plots.draw_runs(axes, [curve], str(index), index)
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3] / 255
    for index in range(2):
        is_its_colour = abs(pixels - to_rgb(plots.style(index)["color"])).max(axis=2) < 0.02
        assert is_its_colour.sum() > 10
