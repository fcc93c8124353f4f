"""The gRPC server around a worker."""
