"""Gate set tomography for qiskit-experiments.

The names in ``__all__`` are the public interface. The subpackages are private.
"""

import lazy_loader

from qiskit_gst import _compat

# The names are listed in __init__.pyi, and load on first use. So `qiskit-gst --help` and `fit` do
# not wait for what they never call.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_compat.install()
