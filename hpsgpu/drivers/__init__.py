"""What users call: arguments, the choice of solver, the memory plan, and the time loop."""
