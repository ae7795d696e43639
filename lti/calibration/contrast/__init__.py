"""Contrast that is not plain absorption: hardening, phase and the CTF."""
