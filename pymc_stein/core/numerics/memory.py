"""Refuse work that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# For cgroups 2 and 1: the folder, the cap, the use, and the prefix of counts that include children.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# What the kernel gives back before it kills. "file" would count tmpfs, which it cannot.
_RECLAIMABLE = ("active_file", "inactive_file", "slab_reclaimable")
_NUMBERS_A_DRAW = 12  # labels, weights, running sums and the like
_ALWAYS_FITS = 2**24  # bytes; looking at the caps would take longer than such work


def require_memory(count: int, dimension: int, copies: float) -> None:
    """Refuse work that needs `copies` float64 arrays of the draws' size if they cannot fit."""
    require_bytes(
        8 * count * (copies * dimension + _NUMBERS_A_DRAW),
        f"{count:,} draws of {dimension:,} parameters",
        "Free some memory, or pass fewer draws, for example every 10th: "
        "idata.sel(draw=slice(None, None, 10)).",
    )


def require_bytes(needed: float, subject: str, remedy: str) -> None:
    """Refuse any work that needs so many more bytes, if they cannot be had."""
    if not fits_in_memory(needed):
        raise MemoryError(
            f"{subject} need about {describe_bytes(needed)}, but "
            f"{describe_bytes(available_memory())} is available. {remedy}"
        )


def fits_in_memory(needed: float) -> bool:
    """Whether so many more bytes can be had."""
    return needed <= _ALWAYS_FITS or needed <= available_memory()


def describe_bytes(count: float) -> str:
    """Put a size into words, in a unit that shows it."""
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"


def available_memory() -> int:
    """Return the bytes free on the machine, or under a container's cap if that leaves fewer."""
    room = [psutil.virtual_memory().available]
    our_groups = [
        Path(line.split(":", 2)[-1].lstrip("/")) for line in _read(_OWN_CGROUPS).splitlines()
    ]
    for group in {Path(), *our_groups, *(parent for path in our_groups for parent in path.parents)}:
        for controller, cap_file, use_file, prefix in _CGROUP_FILES:
            folder = _CGROUPS / controller / group
            if (cap := _read(folder / cap_file)).isdigit():
                fields = dict(line.split() for line in _read(folder / "memory.stat").splitlines())
                cached = sum(int(fields.get(prefix + name, 0)) for name in _RECLAIMABLE)
                used = max(int(_read(folder / use_file) or 0) - cached, 0)
                room.append(max(int(cap) - used, 0))
    return min(room)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
