"""Proved safety and recovery times for Pyomo and IDAES flowsheets."""
