"""numba kernels over plain arrays.

numba's cache does not notice an edit to a function in another file, so a kernel calls only
kernels of its own file, unless it is a `lean_kernel`.
"""
