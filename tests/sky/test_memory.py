"""Memory limits, on mock trees of /proc and /sys."""

import pytest

from flatrec.errors import InputError
from flatrec.sky import memory

GB = 10**9
NO_LIMIT = 9223372036854771712
JOB_2, JOB_1 = "system.slice/slurmstepd.scope/job_7", "slurm/uid_1000/job_7"
TREES = {
    "slurm, v2": {
        "proc/self/cgroup": f"0::/{JOB_2}/step_0/user/task_0",
        "proc/self/mountinfo": "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
        f"sys/fs/cgroup/{JOB_2}/step_0/user/task_0/memory.max": "max",
        f"sys/fs/cgroup/{JOB_2}/step_0/memory.max": 8 * GB,
        f"sys/fs/cgroup/{JOB_2}/memory.max": 4 * GB,
        f"sys/fs/cgroup/{JOB_2}/memory.current": 3 * GB,
        f"sys/fs/cgroup/{JOB_2}/memory.stat": f"anon {GB}\nactive_file {GB}\ninactive_file {GB}",
        "sys/fs/cgroup/system.slice/slurmstepd.scope/job_8/memory.max": GB,
    },
    "slurm, v1, mounted elsewhere": {
        "proc/self/cgroup": f"5:cpu,cpuacct:/other\n4:memory:/{JOB_1}/step_0/task_0\n0::/",
        "proc/self/mountinfo": "1 2 0:3 / /cgroup/c rw - cgroup x rw,cpu\n1 2 0:4 / /cgroup/m rw - cgroup x rw,memory",
        "cgroup/m/memory.limit_in_bytes": NO_LIMIT,
        f"cgroup/m/{JOB_1}/step_0/task_0/memory.limit_in_bytes": NO_LIMIT,
        f"cgroup/m/{JOB_1}/memory.limit_in_bytes": 4 * GB,
        f"cgroup/m/{JOB_1}/memory.usage_in_bytes": 3 * GB,
        f"cgroup/m/{JOB_1}/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GB}",
    },
    "container, v1": {
        "proc/self/cgroup": "4:memory:/docker/abc/inner",
        "proc/self/mountinfo": "1 2 0:4 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory",
        "sys/fs/cgroup/memory/inner/memory.limit_in_bytes": 3 * GB,
    },
    "hidden ancestor, v1": {
        "proc/self/cgroup": "4:memory:/pod/abc",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": NO_LIMIT,
        "sys/fs/cgroup/memory/memory.stat": f"hierarchical_memory_limit {3 * GB}",
    },
    "container, v2": {"proc/self/cgroup": "0::/", "sys/fs/cgroup/memory.max": 3 * GB},
    "no /proc": {"sys/fs/cgroup/memory.max": 3 * GB},
}


def grow(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{content}\n")
    return root


@pytest.mark.parametrize("tree", TREES)
def test_the_tightest_limit_less_what_is_held(tmp_path, tree):
    assert memory.group_bytes(grow(tmp_path, TREES[tree])) == 3 * GB


@pytest.mark.parametrize("files", [{}, dict.fromkeys(TREES["slurm, v2"], "what - is: this")])
def test_no_limit_where_none_can_be_read(tmp_path, files):
    assert memory.group_bytes(grow(tmp_path, files)) == float("inf")


def test_a_job_beyond_its_group_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "group_bytes", lambda: 1e6)
    with pytest.raises(InputError, match=r"needs about 5 GB of memory, but 0.001 GB"):
        memory.require_memory(5e9, "This")
