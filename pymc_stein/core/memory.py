"""Refuse work that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For cgroups 2 and 1: the folder, the cap, the use, and the cached files that can be given back.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_NUMBERS_A_DRAW = 12  # labels, weights, running sums and the like
_ALWAYS_FITS = 2**24  # bytes; looking at the caps would take longer than such work


def require_memory(count: int, dimension: int, copies: float) -> None:
    """Refuse work that needs `copies` float64 arrays of the draws' size if they cannot fit."""
    needed = 8 * count * (copies * dimension + _NUMBERS_A_DRAW)
    if needed > _ALWAYS_FITS and needed > (available := available_memory()):
        raise MemoryError(
            f"{count:,} draws of {dimension:,} parameters need about {needed / 2**30:,.1f} GiB, "
            f"but {available / 2**30:,.1f} GiB is available. Pass fewer draws, for example "
            "every 10th: idata.sel(draw=slice(None, None, 10))."
        )


def available_memory() -> int:
    """Return the bytes free on the machine, or under a container's cap if that leaves fewer."""
    room = [psutil.virtual_memory().available]
    own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in _read(_OWN_CGROUPS).splitlines()]
    for group in {Path(), *own, *(parent for path in own for parent in path.parents)}:
        for controller, cap_file, use_file, cache_field in _CGROUP_FILES:
            folder = _CGROUPS / controller / group
            if (cap := _read(folder / cap_file)).isdigit():
                fields = dict(line.split() for line in _read(folder / "memory.stat").splitlines())
                used = int(_read(folder / use_file) or 0) - int(fields.get(cache_field, 0))
                room.append(max(int(cap) - used, 0))
    return min(room)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
