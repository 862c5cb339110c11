"""How much memory this process may use: the machine's, a ``ulimit`` or a control group's."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def available_memory() -> tuple[float, str]:
    """Return the tightest limit in bytes, and words that say whose it is."""
    limits = [(float(psutil.virtual_memory().total), "this machine has")]
    limits += [(room, "this process's ulimit leaves") for room in _room_under_ulimits()]
    limits += [(limit, "this job's control group allows") for limit in _control_group_limits()]
    return min(limits)


def _room_under_ulimits() -> Iterator[float]:
    """These count what the process has mapped already, which can be a gigabyte before any data."""
    try:
        import resource
    except ImportError:  # Windows has no such limits.
        return
    used = psutil.Process().memory_info()
    taken = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", 0)}
    for kind, n_bytes in taken.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield float(max(limit - n_bytes, 0))


def _control_group_limits() -> Iterator[float]:
    """A scheduler may set the limit on the process's own group or on any group above it."""
    try:
        memberships = _MEMBERSHIPS.read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2
            root, name = _CONTROL_GROUPS, "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            root, name = _CONTROL_GROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # No such file, or "max" for no limit.
                yield float((root / folder / name).read_text())
