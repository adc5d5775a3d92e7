"""The gallery behind `hpsgpu run`: examples written against the public interface only."""

from . import (
    allen_cahn,
    burgers,
    filamentation,
    fitzhugh_nagumo,
    gray_scott,
    heat,
    layered_wall,
    line,
)

CASES = {
    "convection-diffusion": line.DIFFUSIVE,
    "convection-diffusion-100": line.CONVECTIVE,
    "variable-conductivity": line.CONDUCTIVITY,
    "heat": heat.RIDGE,
    "heat-homogeneous": heat.CELLS,
    "heat-3d": heat.CUBE,
    "burgers-wave": burgers.WAVE,
    "burgers-diffusive": burgers.DIFFUSIVE,
    "rotating-flow": burgers.ROTATING,
    "filamentation": filamentation.PAPER,
    "filamentation-collapse": filamentation.COLLAPSE,
    "allen-cahn": allen_cahn.CASE,
    "gray-scott": gray_scott.CASE,
    "fitzhugh-nagumo": fitzhugh_nagumo.CASE,
    "layered-wall": layered_wall.CASE,
}
