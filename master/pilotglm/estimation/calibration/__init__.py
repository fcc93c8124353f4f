"""Corrects the pilot by what the working sums of all rows show it to get wrong."""
