"""One module for each pipeline whose data generate.py makes up."""
