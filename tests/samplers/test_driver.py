import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import bayesvar as bv
from bayesvar.samplers import driver

pytestmark = pytest.mark.filterwarnings("ignore::bayesvar.ConvergenceWarning")


@dataclass(frozen=True)
class Walk:
    """A random walk that counts its sweeps, its tuning and its adaptations."""

    size: int = 1
    common = ()

    def start(self, rng, problem):
        return rng.normal(size=self.size), 0, 0.0, 0

    def __call__(self, key, state, problem, gain):
        position, sweeps, gains, adaptations = state
        state = (
            position + jax.random.normal(key, position.shape),
            sweeps + 1,
            gains + gain,
            adaptations,
        )
        return state, dict(zip(["position", "sweeps", "gains", "adaptations"], state, strict=True))

    def adapt(self, states, records, problem):
        return [(*state[:3], state[3] + 1) for state in states]


WALK = driver.Target(Walk(), ())


def walk(target=WALK, **changes):
    settings = {"draws": 300, "tune": 100, "chains": 3, "thin": 1, "seed": 1} | changes
    return driver.sample([target], driver.Settings(**settings), progress=False)[0]


def test_tuning_ends_before_the_first_kept_draw():
    records = walk().records
    assert (records["sweeps"] == np.arange(101, 401)).all()
    assert (records["adaptations"] == 5).all()
    assert np.ptp(records["gains"]) == 0 < records["gains"].min()


@pytest.mark.parametrize(("settles", "sweeps", "adaptations"), [(True, 300, 3), (False, 1000, 5)])
def test_tuning_that_has_settled_ends_unless_its_length_was_given(settles, sweeps, adaptations):
    target = WALK._replace(settled=lambda before, after, records: after[0][1] >= 200)
    records = walk(target, tune=1000, draws=5, settles=settles).records
    assert (records["sweeps"] == sweeps + np.arange(1, 6)).all()
    assert (records["adaptations"] == adaptations).all()


def test_chains_in_one_program_make_the_same_walk():
    apart, together = (walk(draws=40, thin=3, chain_method=m) for m in ("parallel", "vectorized"))
    jax.tree.map(np.testing.assert_allclose, apart, together)


def test_programs_of_unequal_sizes_share_out_the_chains(monkeypatch):
    options = {"chains": 65, "draws": 400, "tune": 0, "chain_method": "vectorized"}
    whole = walk(**options).records["position"]
    monkeypatch.setattr(driver, "devices", lambda _: jax.local_devices()[:1] * 2)
    np.testing.assert_allclose(walk(**options).records["position"], whole)


def test_chains_and_seeds_have_their_own_numbers():
    steps = np.concatenate(
        [np.diff(walk(seed=seed).records["position"][..., 0]) for seed in (1, 2)]
    )
    assert np.abs(np.corrcoef(steps) - np.eye(6)).max() < 4 / np.sqrt(299)


def test_draws_do_not_depend_on_cores_chunks_thinning_or_resuming(monkeypatch):
    whole = walk().records["position"]
    np.testing.assert_array_equal(walk(draws=42, thin=7).records["position"], whole[:, 6:294:7])
    first = walk(draws=50, thin=2)
    (rest,) = driver.resume([WALK], [first.states], driver.Settings(50, 100, 3, 2, 1), 100, False)
    np.testing.assert_array_equal(rest.records["position"], whole[:, 101::2])
    monkeypatch.setattr(driver, "cores", lambda: 1)
    monkeypatch.setattr(driver, "_CHUNK_SECONDS", 0.0)
    np.testing.assert_array_equal(walk().records["position"], whole)


def test_thinning_does_not_hold_the_skipped_draws():
    wide = driver.Target(Walk(1000), ())
    walk(wide, draws=1, tune=0)
    tracemalloc.start()
    walk(wide, draws=5, thin=1000, tune=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 5000 * 8000 / 10


def test_ctrl_c_stops_a_run_that_would_never_end(request):
    # A shell starts background jobs with Ctrl-C ignored, and the run would then really never end.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    walk()
    before = set(threading.enumerate())
    threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        walk(draws=1, thin=10**12)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()


def test_a_drawn_seed_is_recorded(macro):
    first, second = (bv.BVAR(lags=3).fit(macro, draws=10) for _ in range(2))
    assert first.seed != second.seed
    assert (
        bv.BVAR(lags=3).fit(macro, draws=10, seed=first.seed).posterior.identical(first.posterior)
    )


def test_the_progress_bar_goes_to_a_terminal_only(macro, capsys, monkeypatch):
    model = bv.BVAR(errors="student")
    model.fit(macro, draws=10, tune=0)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    model.fit(macro, draws=10, tune=0, progress=False)
    assert capsys.readouterr() == ("", "")
    model.fit(macro, draws=10, tune=0)
    assert "40/40" in capsys.readouterr().err


SCRIPT = """
import hashlib, os, sys
if sys.argv[1] == "one":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, bayesvar as bv
data = bv.datasets.us_quarterly().loc["1968Q1":"2000Q3"]
fit = bv.QualVAR(indicator="recession", lags=5).fit(data, draws=50, tune=200, seed=3)
paths = fit.forecast(12).paths.values
print(hashlib.sha256(paths.tobytes()).hexdigest(), paths.dtype, jax.numpy.ones(1).dtype)
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to pin a process to a core")
@pytest.mark.slow
def test_one_core_and_several_devices_give_the_same_draws_and_leave_jax_alone():
    def run(cores, **environment):
        command = [sys.executable, "-W", "ignore", "-c", SCRIPT, cores]
        return subprocess.check_output(command, env=os.environ | environment, text=True).split()

    alone = run("one")
    assert alone[1:] == ["float64", "float32"]
    assert run("all", JAX_NUM_CPU_DEVICES="2") == alone
