"""A slab is heated on one face. Its conductivity is fitted to the log of three thermocouples."""

import numpy as np
from scipy.optimize import curve_fit

import hpsgpu as hps

THICKNESS, DEPTHS = 0.03, np.array([0.005, 0.015, 0.025])  # m
CAPACITY = 2e6  # J / (m^3 K)
HEATER = 1000  # W / m^2
START = 20  # degrees Celsius
TIMES = np.arange(20, 601, 20)  # s


def made_up_log(conductivity: float = 1.4, noise: float = 0.2) -> np.ndarray:
    """A Fourier series and seeded noise stand for measurements: a row for each time."""
    x, n = DEPTHS / THICKNESS, np.pi * np.arange(1, 30)
    t = TIMES[:, None] * conductivity / (CAPACITY * THICKNESS**2)
    rise = t + 1 / 3 - x + x**2 / 2 - 2 * (np.exp(-(n**2) * t) / n**2) @ np.cos(np.outer(n, x))
    return np.random.default_rng(0).normal(START + HEATER * THICKNESS / conductivity * rise, noise)


def model(times: np.ndarray, conductivity: float) -> np.ndarray:
    problem = hps.Problem(
        hps.Grid((0, THICKNESS), leaves=2, p=12),
        hps.Operator(conductivity),
        capacity=CAPACITY,
        initial=START,
        boundary={"x-": hps.Flux(HEATER), "x+": hps.Flux(0)},
    )
    # Fixed steps keep the result smooth in the conductivity, which the fit differentiates.
    return hps.solve(problem, times[-1], dt=1, t_eval=times).at(DEPTHS).ravel()


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    log = made_up_log()
    (best,), covariance = curve_fit(model, TIMES, log.ravel(), p0=[1.0])
    title = f"Conductivity: {best:.3f} ± {covariance[0, 0] ** 0.5:.3f} W/(m K)"
    print(title)

    figure, ax = plt.subplots(figsize=(5.6, 3.9), layout="constrained")
    ax.plot(TIMES, log, ".", label=[f"made-up log at {1000 * x:g} mm" for x in DEPTHS])
    ax.plot(TIMES, model(TIMES, best).reshape(log.shape), "k", linewidth=0.8)
    ax.set(title=title, xlabel="time (s)", ylabel="temperature (°C)")
    ax.legend()
    figure.savefig("fit.png")
