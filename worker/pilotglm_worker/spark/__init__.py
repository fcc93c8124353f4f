"""The same answers on Spark's executors."""
