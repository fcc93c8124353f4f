"""What a column means: its type, and how its values are spelled, ordered and made levels."""
