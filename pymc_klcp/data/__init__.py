"""What users pass in, turned into validated periods."""
