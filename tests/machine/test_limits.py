import os

import pytest

import bayesvar as bv
from bayesvar.execution.workers import usual_workers
from bayesvar.machine import limits


@pytest.fixture
def container(tmp_path, monkeypatch):
    """A host with 64 cores, on which this process is in some control groups."""

    def enter(groups, **files):
        files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (files | {"proc/self/cgroup": groups}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", lambda name: 4000 if "SIZE" in name else 64_000_000)
    monkeypatch.delenv("BAYESVAR_THREADS", raising=False)
    return enter


VERSION_1 = "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n1:name=systemd:/"


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {}, (64, 256e9)),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, (64, 256e9)),
        ("0::/", {"cpu.max": "250000 100000", "memory.max": 4 * 10**9}, (3, 4e9)),
        ("0::/", {"cpu.max": "10000 100000", "memory.max": 10**15}, (1, 256e9)),
        (
            "0::/job/step",  # the tighter limit may be either's
            {
                "job/cpu.max": "400000 100000",
                "job/step/cpu.max": "800000 100000",
                "job/memory.max": 8 * 10**9,
                "job/step/memory.max": 2 * 10**9,
                "other/memory.max": 1,
            },
            (4, 2e9),
        ),
        (
            VERSION_1,
            {
                "cpu/cpu.cfs_quota_us": 200000,
                "cpu/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": 3 * 10**9,
            },
            (2, 3e9),
        ),
        (VERSION_1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, (64, 256e9)),
        (
            VERSION_1,
            {f"cpu,cpuacct/cpu.cfs_{n}_us": 10**5 for n in ("quota", "period")},
            (1, 256e9),
        ),
        ("0::/", {"cpu.max": "", "memory.max": "?"}, (64, 256e9)),
    ],
)
def test_a_containers_limits_are_found(container, groups, files, expected):
    container(groups, **files)
    assert (limits.cores(), limits.memory()) == expected


@pytest.mark.parametrize(("gigabytes", "workers"), [(100, 8), (5, 3), (1, 1)])
def test_workers_need_a_core_and_memory_each(container, gigabytes, workers):
    container("0::/", **{"cpu.max": "800000 100000", "memory.max": gigabytes * 10**9})
    assert usual_workers(None, None, "cpu") == workers
    assert usual_workers(20, None, "cpu") == 20


def test_draws_that_the_container_cannot_hold_are_refused(container, macro):
    container("0::/", **{"memory.max": 5 * 10**8})
    fit = bv.BVAR(lags=2).fit(macro, seed=1)
    for ask in (lambda: fit.model.fit(macro, draws=10**6), lambda: fit.extend(10**6)):
        with pytest.raises(bv.ModelError, match=r"0\.5 GB that this machine or container allows"):
            ask()


def test_going_on_stops_before_the_memory_does(container, macro, monkeypatch):
    container("0::/", **{"memory.max": 10**7})
    monkeypatch.setattr("bayesvar.results.diagnostics.MIN_ESS", 10**6)
    macro.iloc[-1, 0] = None  # so that there are chains
    with pytest.warns(bv.ConvergenceWarning, match="the most that the memory holds"):
        fit = bv.BVAR().fit(macro, chains=2, draws="auto", seed=1)
    assert 1000 < fit.posterior.sizes["draw"] < 16_000
    assert 3 * fit.posterior.nbytes < 10**7
