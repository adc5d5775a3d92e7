"""Time stepping: tableaux, the stage and slope schemes, step control, `Stepper` and `solve`."""
