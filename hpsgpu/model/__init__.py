"""What users state, checked once and handed on as plain records."""
