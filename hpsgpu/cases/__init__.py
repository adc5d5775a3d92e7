"""The gallery behind `hpsgpu run`: examples written against the public interface only.

Each module that `Case.of` takes is a script that stands alone, and so is `fit`. The manual shows
them whole: after a change, `python -m bench.gallery page` copies them there.
"""

from . import (
    allen_cahn,
    battery,
    billet,
    burgers,
    burgers_wave,
    cavity,
    chip,
    filamentation,
    fitzhugh_nagumo,
    freezing,
    gray_scott,
    heat,
    heat_3d,
    heat_sink,
    heated_plate,
    hydrogen,
    invasion,
    layered_wall,
    line,
    pdex4,
    spinodal,
    stirred_cup,
    torus,
)
from .case import Case

CASES = {
    "convection-diffusion": line.DIFFUSIVE,
    "convection-diffusion-100": line.CONVECTIVE,
    "variable-conductivity": line.CONDUCTIVITY,
    "heat": heat.RIDGE,
    "heat-homogeneous": heat.CELLS,
    "heat-3d": Case.of(heat_3d, "3D heat equation with time-dependent boundary values"),
    "burgers-wave": Case.of(burgers_wave, "2D Burgers, a travelling wave"),
    "burgers-diffusive": burgers.DIFFUSIVE,
    "rotating-flow": burgers.ROTATING,
    "filamentation": filamentation.PAPER,
    "filamentation-collapse": filamentation.COLLAPSE,
    "allen-cahn": Case.of(allen_cahn, "2D Allen-Cahn phase separation, adaptive"),
    "gray-scott": Case.of(gray_scott, "2D Gray-Scott patterns, periodic"),
    "fitzhugh-nagumo": Case.of(
        fitzhugh_nagumo, "2D FitzHugh-Nagumo spiral; one component does not diffuse"
    ),
    "layered-wall": Case.of(layered_wall, "1D layered wall with convective cooling, adaptive"),
    "radiating-billet": Case.of(billet, "2D steel billet that cools by radiation, adaptive"),
    "freezing-ground": Case.of(freezing, "1D freezing ground with latent heat, adaptive"),
    "stiff-pair": Case.of(pdex4, "1D stiff pair with boundary layers, adaptive"),
    "spinodal": Case.of(spinodal, "2D Cahn-Hilliard spinodal decomposition, adaptive"),
    "cavity": Case.of(cavity, "2D Navier-Stokes in a lid-driven cavity"),
    "heat-sink": Case.of(heat_sink, "2D heat sink with fins, adaptive"),
    "stirred-cup": Case.of(stirred_cup, "2D dye stirred in a disc"),
    "torus": Case.of(torus, "Turing pattern on a torus"),
    "heated-plate": Case.of(heated_plate, "2D plate with round bores, on a mesh"),
    "invasion": Case.of(invasion, "2D fronts, with leaves that refine"),
    "chip": Case.of(chip, "2D chip on a heat sink, with thermal paste between them"),
    "hydrogen": Case.of(hydrogen, "1D hydrogen through a coated steel wall"),
    "battery": Case.of(battery, "1D spherical battery particle, charged to a cut-off"),
}
