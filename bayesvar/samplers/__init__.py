"""Kernels, the chain driver and path simulation, on arrays alone.

Everything here is private. A kernel is a pure function of a key and a state; data travel as
arguments, never as compiled constants, so one compilation serves every data set of a shape.
"""
