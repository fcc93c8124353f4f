"""The one reader behind every command: from paths and tables to batches of decoded columns."""
