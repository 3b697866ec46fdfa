"""How kernels are compiled, cached and called; explicit SIMD; small solves."""
