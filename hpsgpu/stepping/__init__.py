"""One step: tableaux, schemes, and the control of their error."""
