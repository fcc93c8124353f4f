"""Speed, memory and scale. Times mean something only beside others from the same run."""
