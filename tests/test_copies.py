"""Copies and pickles of the public objects answer as their originals do."""

import copy
import gc
import multiprocessing
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import casadi
import joblib
import numpy as np
import pytest
from scipy.integrate import quad

import safecert
from safecert import SafetyFilter
from safecert.core.compiler.bundles import Split
from safecert.core.compiler.scan import Stage, compiled
from safecert.core.graph import lower
from safecert.study import problem_of

from examples import LINE, case, study


def pickled(value):
    return pickle.loads(pickle.dumps(value))


COPIERS = copy.copy, copy.deepcopy, pickled
each_way = pytest.mark.parametrize("duplicate", COPIERS)
CAR_STATES = [[x, v] for x in np.linspace(-200, -1, 9) for v in np.linspace(1, 40, 9)]


def bits(result):
    return repr(vars(result) | {"u": result.u.tolist()})


def answers(safety, states):
    return [bits(safety(state, [1.0])) for state in states]


@each_way
def test_a_copy_outlives_its_original_and_the_file(duplicate):
    path = Path(shutil.copy(case("drag_table"), "car.toml"))
    # Each copier has a table of its own, which no other filter keeps alive.
    path.write_text(path.read_text().replace("3.6]", f"3.6{COPIERS.index(duplicate) + 1}]"))
    original = SafetyFilter(path)
    table = safecert.load(path).parameters
    twin, expected = duplicate(original), answers(original, CAR_STATES)
    path.unlink()
    del original
    gc.collect()
    _litter = [np.full(size, 1e3) for size in range(1, 64) for _ in range(50)]
    assert answers(twin, CAR_STATES) == expected

    def distance_per_speed(v):
        return v / (3 + np.interp(v, table["speeds"], table["drag"]))

    for x, v in CAR_STATES:
        room = -x - quad(distance_per_speed, 0, v, points=table["speeds"])[0]
        if abs(room) > 0.5:
            assert twin([x, v], [3]).guaranteed == (room > 0)


@pytest.fixture(scope="module")
def mid_flight():
    """A filter, and next states of which the first is guaranteed only by the guard's memory.

    The gust is outside the ball but inside its box, so the car creeps out of the recoverable set.
    """
    safety, x = SafetyFilter(case("double_integrator_gusty")), np.array([-0.4, 0.6])
    states, claims = [], []
    for _ in range(100):
        states.append(x)
        result = safety(x, [1.0])
        claims.append(result.guaranteed)
        push = result.u[0] + 0.07
        x = x + np.array([(x[1] + 0.07) * 0.02 + push * 2e-4, push * 0.02])
    last = claims.index(False) - 1

    def flown():
        safety([np.nan, np.nan], [1.0])
        answers(safety, states[:last])
        return safety

    assert not safety(states[last], [1.0]).guaranteed
    return flown, states[last : last + 5]


@each_way
def test_a_copy_takes_the_memory_along_and_then_keeps_its_own(duplicate, mid_flight):
    flown, states = mid_flight
    twin = duplicate(original := flown())
    expected = answers(original, states)
    assert "'guaranteed': True" in expected[0]
    assert answers(twin, states) == expected
    flown()
    twin([np.nan, np.nan], [1.0])
    assert answers(original, states) == expected


def test_a_pickle_from_another_release_brings_no_claim(mid_flight, monkeypatch):
    flown, states = mid_flight
    stored = pickle.dumps(flown())
    monkeypatch.setattr("safecert.jobs.filter.filter.source_digest", lambda: "another")
    twin = pickle.loads(stored)
    assert not twin(states[0], [1.0]).guaranteed
    assert twin([-2, 0], [1.0]).guaranteed


@pytest.mark.parametrize("method", ["fork", "spawn", "joblib"])
def test_other_processes_go_on_bit_for_bit(method, mid_flight):
    flown, states = mid_flight
    car = SafetyFilter(shutil.copy(case("drag_table"), "car.toml"))
    Path("car.toml").write_text("no longer a study")
    jobs = [(flown(), states[0]), (car, [-30, 15]), (car, [-30, 13])]
    if method == "joblib":
        found = joblib.Parallel(2)(joblib.delayed(safety)(x, [1.0]) for safety, x in jobs)
    elif method in multiprocessing.get_all_start_methods():
        with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
            found = [pool.submit(safety, x, [1.0]).result(120) for safety, x in jobs]
    else:
        pytest.skip(f"this system cannot {method}")
    assert [result.guaranteed for result in found] == [True, False, True]
    assert list(map(bits, found)) == [bits(safety(x, [1.0])) for safety, x in jobs]


def from_casadi():
    x, u = casadi.SX.sym("x"), casadi.SX.sym("u")
    return study(LINE, system__dynamics=casadi.Function("f", [x, u], [u - 0.1 * casadi.sin(x)]))


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (lambda: safecert.Study(study(LINE).text), {}),
        (lambda: study(LINE), {"method": "single_set", "relaxed": False, "period": 0.05}),
        (lambda: study(LINE).with_parameters({"horizon": 0.5, "period": 0.1}), {}),
        (lambda: study(LINE, backups__0__controller="saturate(x)"), {"period": 0.05}),
        (from_casadi, {"period": 0.05}),
    ],
    ids=["text", "options", "overrides", "failed premise", "casadi"],
)
def test_every_source_and_option_is_kept(source, options):
    original, states = SafetyFilter(source(), **options), np.linspace(-2.5, 2.5, 21)[:, None]
    original.vehicle = "seven"
    stored, period = pickle.dumps(original), original.period
    expected = answers(original, states)
    del original
    gc.collect()
    twin = pickle.loads(stored)
    assert (twin.period, twin.vehicle) == (period, "seven")
    assert answers(twin, states) == expected


@pytest.mark.parametrize("name", ["drag_table", "double_integrator_gusty"])
def test_answers_explain_their_states_after_a_copy(name):
    found = safecert.query(case(name), [[-30, 13], [-30, 15], [-0.52, 1.0]])
    early = [duplicate(found) for duplicate in COPIERS]
    expected = found.summary
    for twin in early + [duplicate(found) for duplicate in COPIERS]:
        assert twin.summary == expected
        assert twin.status.tolist() == found.status.tolist()


def test_a_run_keeps_its_folder_and_opens_its_own_maps(tmp_path, monkeypatch):
    run = safecert.certify(case("drag_table"), "run", report=False)
    status, stored = run.maps["status"].values, pickle.dumps(run)
    for twin in [duplicate(run) for duplicate in COPIERS]:
        assert (twin.path, twin.summary, twin.study.hash) == (run.path, run.summary, run.study.hash)
        assert twin.maps is not run.maps
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    twin = pickle.loads(stored)
    assert twin.path.samefile(tmp_path / "run")
    np.testing.assert_array_equal(twin.maps["status"].values, status)
    axes = safecert.plot(twin, out="map.png")
    for duplicate in COPIERS:
        duplicate(axes).figure.savefig("again.png")


def test_results_and_errors():
    flight = {"start": [0], "duration": 0.2, "step": 0.1, "nominal": [1]}
    line = study(LINE, parameters={"k": 1}, backups__0__controller="saturate(-k * x)")
    run = safecert.certify(line, "run", report=False)
    results = [
        safecert.audit(line),
        safecert.compare(run, run),
        safecert.prove(line, "run", work=0.01),
        safecert.verify("run"),
        safecert.select(line, 1),
        safecert.simulate(study(LINE, simulation=flight), "flights"),
        safecert.sweep(line, {"k": [1, 2]}),
        safecert.tune(line, {"k": (1, 2)}, evaluations=10),
    ]
    for duplicate in COPIERS:
        for result in results:
            assert repr(duplicate(result)) == repr(result)
        assert (duplicate(line).text, duplicate(line).hash) == (line.text, line.hash)
        for error in safecert.InputError("cause"), safecert.SafeCertError("cause"):
            assert repr(duplicate(error)) == repr(error)


@each_way
def test_what_holds_an_address_refuses(duplicate):
    plant = problem_of(case("drag_table")).plant
    rates, inputs = plant.dynamics, plant.x + plant.u
    program, split = lower(rates, inputs), Split([Stage(inputs, outputs=rates)], [0])
    for holder in rates[1], program.tables[0], program, split, compiled(rates, inputs):
        with pytest.raises(TypeError, match="cannot be copied or pickled"):
            duplicate(holder)


def test_a_copy_on_a_chart_goes_on_bit_for_bit():
    angles = np.linspace(0.1, 1.2, 12)
    states = np.c_[np.cos(angles / 2), np.sin(angles / 2), np.zeros((12, 2))]
    original = SafetyFilter(case("quaternion"), period=0.05)
    original(states[0], [1, 0, 0])
    filters = [original, *(duplicate(original) for duplicate in COPIERS)]
    for state in [*states[1:], 1.1 * states[0]]:
        assert len({bits(safety(state, [1, 0, 0])) for safety in filters}) == 1
