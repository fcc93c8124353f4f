"""What a model is: its family, variables and design, and the rows and counts it is fitted to."""
