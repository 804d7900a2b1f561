"""Compiling, threads, progress, optional imports and type aliases."""
