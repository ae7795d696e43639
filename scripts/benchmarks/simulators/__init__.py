"""Scans with the faults and the contrast of real instruments, for benchmarks and tests."""
