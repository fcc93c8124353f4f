"""The statistics on the master. Start with `rounds`, which is the method in order."""
