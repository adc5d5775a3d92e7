"""The iteration for steps with a front: Newton's method on leaves that may take monotone fluxes."""
