"""The machinery under every model: compiling Python functions with numba, and calling them fast.

A *kernel* is a function that is compiled to machine code. Nothing here knows of events or models.

- `jit` has the decorators that make a kernel, and `caching` keeps the machine code on disk.
- `program` calls many kernels in one crossing from Python, and `turns` feeds a batch through them.
- `simd`, `linear`, `logarithm`, `sums` and `rows` are small tools for use inside kernels.
- `numba_internals` is the only module that touches numba's private API.
"""
