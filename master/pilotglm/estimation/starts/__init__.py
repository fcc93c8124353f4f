"""Where round 2 expands: at the calibrated pilot's fit, or at the sites' own fits pooled."""
