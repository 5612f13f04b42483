"""The machine that a rank runs on."""


def free_memory() -> int:
    import psutil

    free = int(psutil.virtual_memory().available)
    try:  # a container or a batch job may allow less than the machine has
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(free, int(limit.read()))
    except (OSError, ValueError):
        return free
