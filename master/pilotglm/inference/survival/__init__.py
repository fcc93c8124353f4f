"""What a Cox model reports besides its coefficients."""
