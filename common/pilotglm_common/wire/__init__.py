"""To and from protobuf. Whatever is decoded is validated, on the worker and on the master."""
