import numpy as np
import pytest

from pymc_stein import thin_array
from pymc_stein.core.numerics import memory

MIB = 2**20


@pytest.mark.parametrize(
    ("folder", "cap", "use", "cache"),
    [
        ("", "memory.max", "memory.current", "inactive_file"),
        ("pods", "memory.max", "memory.current", "active_file"),
        ("pods", "memory.max", "memory.current", "slab_reclaimable"),
        ("memory/pods", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_active_file"),
        ("memory/pods/a", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ],
)
def test_a_containers_cap_is_seen(tmp_path, monkeypatch, folder, cap, use, cache):
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    (tmp_path / "own").write_text("0::/pods/a\n")
    (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    for name, text in {cap: 100 * MIB, use: 70 * MIB, "memory.stat": f"{cache} {20 * MIB}"}.items():
        (tmp_path / folder / name).write_text(f"{text}\n")
    assert memory.available_memory() == 50 * MIB
    with pytest.raises(MemoryError, match="need about 238 MiB, but 50 MiB"):
        thin_array(np.broadcast_to(0.0, (10**5, 100)), None, debias=False)
    (tmp_path / folder / cap).write_text("max\n")
    assert memory.available_memory() > 100 * MIB
