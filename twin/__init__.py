"""A digital twin for RIS-assisted integrated sensing and communication."""
