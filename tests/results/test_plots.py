import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import hpsgpu as hps
from tests.support.problems import gap


def shape(x, y=0, z=0):
    return np.sin(2 * x + 3 * y - z)


def turning(ndim, factors=(1,)):
    """Components `factor * exp(-t) * shape`, with nothing to diffuse them."""
    problem = hps.Problem(
        hps.Grid([(0, 1), (1, 3), (0, 1)][:ndim], 2, 16),
        None,
        initial=lambda x, y=0, z=0: [factor * shape(x, y, z) for factor in factors],
        nonlinear=lambda u: -u,
        components=len(factors),
    )
    return hps.solve(problem, 0.1, 0.01, t_eval=[0, 0.05, 0.1])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def centres(image):
    x0, x1, y0, y1 = image.get_extent()
    rows, columns = image.get_array().shape
    return np.meshgrid(
        np.linspace(x0, x1, 2 * columns + 1)[1::2], np.linspace(y0, y1, 2 * rows + 1)[1::2]
    )


def test_1d_has_a_line_for_each_time():
    lines = turning(1).plot().get_lines()
    assert [line.get_label() for line in lines] == ["t = 0", "t = 0.05", "t = 0.1"]
    assert gap(lines[-1].get_ydata(), np.exp(-0.1) * shape(lines[-1].get_xdata())) < 1e-9


def test_2d_is_resampled_onto_the_given_axes_with_a_colour_bar_and_outlines():
    _, ax = plt.subplots()
    assert turning(2).plot(t=0.05, ax=ax, leaves=True, cmap="magma") is ax
    (image,) = ax.images
    assert gap(image.get_array(), np.exp(-0.05) * shape(*centres(image))) < 1e-9
    assert (image.colorbar is not None, image.cmap.name, len(ax.lines)) == (True, "magma", 2)


def test_complex_components_show_their_moduli_side_by_side():
    axes = turning(2, (1, 2j)).plot(t=0)
    assert [ax.get_title() for ax in axes] == ["|u[0]| at t = 0", "|u[1]| at t = 0"]
    image = axes[1].images[0]
    assert gap(image.get_array(), 2 * abs(shape(*centres(image)))) < 1e-9


def test_3d_shows_slices():
    solution = turning(3)
    assert len(solution.plot()) == 3
    image = solution.plot(t=0, y=1.3).images[0]
    x, z = centres(image)
    assert gap(image.get_array(), shape(x, 1.3, z)) < 1e-9


@pytest.mark.parametrize("ndim", [1, 2])
def test_a_gif_has_a_frame_for_each_snapshot(tmp_path, ndim):
    turning(ndim).animate(tmp_path / "un film.gif")
    with Image.open(tmp_path / "un film.gif") as film:
        assert film.n_frames == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"component": "w"}, "component must be"), ({"x": 0.5}, "slices"), ({"ax": []}, "1 panels")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        turning(1).plot(**options)
