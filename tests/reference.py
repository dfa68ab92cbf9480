"""The reference count files, and the 2ΔlogL that a TP fit should reach."""

from qiskit_gst import read_dataset

# name: (folder, 2ΔlogL, degrees of freedom)
FILES = {
    "ion-2015-03-30": ("hardware", 5040.34, 4626),
    "ion-2015-02-09": ("hardware", 4201.32, 3090),
    # This value is our own. The published one is 23312.7.
    "ion-2014-12-02": ("hardware", 23101.12, 2891),
    "ion-2016-xy": ("hardware", 2390.51, 2328),
    "transmon-xz": ("hardware", 4006.49, 531),
    "bench-1q": ("simulated", 1579.04, 1593),
    "bench-2q": ("simulated", 5462.90, 5349),
    "qcmet-2q": ("simulated", 24025.5, 5760),
}
NESTED = ("full", "TP", "CPTP", "Lindblad", "H+S", "depolarizing")


def read_reference(folder, name):
    columns = "plus count, count total, ti, tf" if name == "ion-2014-12-02" else None
    return read_dataset(folder / FILES[name][0] / f"{name}.txt", columns=columns)
