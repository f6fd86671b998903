"""numba's compiler without the work that it repeats, which is much of a first run's wait.

Types, arithmetic and indexing mean what they always do. The classes that this extends are not a
stable interface, so a numba that it has not been tested with compiles in its own way.
"""

from typing import Any

import numba

TESTED = (0, 68), (0, 68)  # The first and the last release.


def settings() -> dict[str, Any]:
    """For `njit`."""
    if not TESTED[0] <= numba.version_info.short <= TESTED[1]:
        return {}
    from tvopt.kernels.pipeline.passes import KernelCompiler

    return {"pipeline_class": KernelCompiler}
