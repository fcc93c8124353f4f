"""Inference for smooth terms and constraints."""
