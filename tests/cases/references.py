"""The gallery against values from unrelated methods.

`references.json` has each value with its uncertainty. The 1D ones come from collocation on a single
Chebyshev interval with Radau steps; the others from sixth-order differences on the axisymmetric
equations.
"""

import json
from pathlib import Path

import numpy as np

from hpsgpu.cases.filamentation import CENTRE

REFERENCES = json.loads(Path(__file__).with_suffix(".json").read_text())
LINES = {
    "convection-diffusion": REFERENCES["convection_k1"],
    "convection-diffusion-100": REFERENCES["convection_k100"],
    "variable-conductivity": REFERENCES["variable_conductivity"],
}


def line_error(name, solution):
    return float(np.abs(solution.at(LINES[name]["x"])[-1] - LINES[name]["value"]).max())


def _at(solution, t, x, y):
    return solution.at(x, y)[np.flatnonzero(np.isclose(solution.t, t))[0]]


def rotating_error(solution, t):
    """Of the radial and swirl velocities, along a ray that crosses leaves at an angle."""
    reference, turn = REFERENCES["rotating_flow"], np.exp(0.7j)
    z = turn * np.array(reference["r"])
    u, v = _at(solution, t, z.real, z.imag)
    radial, swirl = np.array(reference["value"])[:, reference["t"].index(t)]
    return float(np.abs((u + 1j * v) / turn - radial - 1j * swirl).max())


def filament_error(solution):
    reference = REFERENCES["filament_centre_modulus"]
    found = [abs(_at(solution, t, CENTRE, CENTRE)) for t in reference["t"]]
    return float(np.abs(np.subtract(found, reference["value"])).max())
