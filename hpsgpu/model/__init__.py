"""What users state: operators, boundary conditions, problems, and the checks on them."""
