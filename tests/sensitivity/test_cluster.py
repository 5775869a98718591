"""A cluster that stops does not hang the run, and workers get the user's own model."""

import asyncio
import pickle
import sys
import time
from types import ModuleType, SimpleNamespace

import pytest

import runrecon as rr
from runrecon.compiling.tracing import traced
from runrecon.model.loading import load_model
from runrecon.sensitivity import checkpoints, cluster

distributed = pytest.importorskip("distributed")

MODEL = """
import numpy as np
import runrecon as rr
from _part import distance

SCALE = np.loadtxt(__file__ + ".txt")

def objective(p, data, c):
    return {"f": SCALE * distance(p.x)}

template = rr.Template(parameters=lambda data, c: {"x": rr.Parameter(start=0)}, objective=objective)
"""


class Echo:
    """A job that compiles nothing."""

    def __init__(self, model):
        self.scenarios = SimpleNamespace(base=rr.build(model))
        self.model = traced(self.scenarios.base).portable

    def run(self, numbers, device):
        return numbers.start


@pytest.fixture
def model(tmp_path):
    (tmp_path / "_part.py").write_text("def distance(x): return (x - 3) ** 2")
    (tmp_path / "model.py.txt").write_text("2")
    (tmp_path / "model.py").write_text(MODEL)
    return tmp_path / "model.py"


@pytest.fixture
def local(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 1.5)
    monkeypatch.setattr(cluster, "FIRST_WAIT", 0.4)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(1, 1, processes=False, protocol="tcp://", **options) as running:
        yield running


def chunks(local, job, model):
    return cluster.run_on_cluster(local.scheduler_address, job, model, [range(i, i + 1) for i in range(8)], "cpu")


def close_holding_results(local):
    worker = local.workers[0]
    while len(worker.data) < 2:
        local.sync(asyncio.sleep, 0.05)
    local.sync(worker.close)


@pytest.mark.slow
@pytest.mark.parametrize("replaced", [True, False])
def test_the_only_worker_closes_while_it_holds_finished_chunks(local, model, replaced):
    results = chunks(local, Echo(model), load_model(model))
    first = next(results)
    close_holding_results(local)
    if replaced:
        local.scale(2)
        assert sorted([first, *results]) == list(range(8))
    else:
        with pytest.raises(rr.InputError, match="no workers"):
            list(results)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["paused", "scheduler"])
def test_a_cluster_that_has_stopped(local, model, fault):
    results = chunks(local, Echo(model), load_model(model))
    next(results)
    time.sleep(0.6)  # The scheduler is due to be asked for its workers.
    if fault == "paused":
        local.workers[0].memory_manager.memory_pause_fraction = 1e-9
        local.loop.add_callback(setattr, local.workers[0], "status", distributed.Status.paused)
    else:
        local.scheduler.handlers["ncores_running"] = lambda: asyncio.sleep(3)  # It no longer answers in time.
    with pytest.raises(rr.InputError, match=r"paused|cluster at .* failed"):
        list(results)


@pytest.mark.slow
def test_helpers_travel_and_a_worker_with_another_model_is_refused(local, model):
    job, loaded = Echo(model), load_model(model)
    model.unlink()
    model.with_name("_part.py").unlink()
    assert len(list(chunks(local, job, loaded))) == 8
    model.with_name("model.py.txt").write_text("5")
    with pytest.raises(rr.InputError, match="another model"):
        list(chunks(local, job, loaded))


def test_a_module_of_the_user_s_travels_as_it_is_now(monkeypatch, model):
    module = ModuleType("mine")
    module.__file__ = str(model)
    monkeypatch.setitem(sys.modules, "mine", module)
    exec("T = 1\ndef objective(p, data, c): return {'f': T}", vars(module))
    template = rr.Template(parameters=lambda data, c: {}, objective=module.objective)
    packed = cluster._pack(template, load_model(template))
    module.T = 2
    assert pickle.loads(packed).objective(0, 0, 0) == {"f": 1}


def test_a_checkpoint_that_is_held_is_renamed_later_and_only_ours_are_discarded(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, type(tmp_path).replace

    def held(self, target):
        if refusals:
            raise refusals.pop()
        return replace(self, target)

    monkeypatch.setattr(type(tmp_path), "replace", held)
    folder = tmp_path / f"{checkpoints.PREFIX}{'a' * 24}"
    results = checkpoints.Refit(*[[1.0]] * len(checkpoints.Refit._fields))
    checkpoints.record(folder, checkpoints.Refits(range(1), results, {0: "why"}))
    assert [chunk.reasons for chunk in checkpoints.finished(folder)] == [{0: "why"}]
    (tmp_path / "chunks-mine").mkdir()
    checkpoints.discard(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["chunks-mine"]
