"""Nonconvex majorization-minimization for G(ρ(u)) + R(u)."""
