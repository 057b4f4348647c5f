"""A real local Dask cluster gives the serial numbers."""

import threading

import numpy as np
import pytest

import qunfold as qu
from analysis.inputs import gaussian, readout
from tests.helpers import PROJECT, assert_same_result, case_inputs

distributed = pytest.importorskip("distributed", reason="needs the extra `dask`")


def study(executor, count):
    response = qu.Response.from_probabilities(readout(5))
    return qu.pseudo_experiments(
        1e4 * gaussian(32, 16, 3), response, qu.IBU(500), count=count, executor=executor
    )


def work(executor):
    measured, response = case_inputs("d")
    variations = {"other": (response.replica(1), response.replica(2))}
    options = {
        "propagation": "bootstrap",
        "toys": 600,
        "variations": variations,
        "executor": executor,
    }
    wide = qu.Response.from_qubits([[[0.98, 0.03], [0.02, 0.97]]] * 30, shots=1000)
    return [
        qu.unfold(measured, response, qu.IBU(3), **options),
        qu.unfold(qu.apply_readout({"1" * 30: 500}, wide), wide, toys=30, executor=executor),
        *qu.unfold_many([measured, 2 * measured], response, executor=executor),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_any_number_of_workers(workers):
    with qu.cluster(workers) as executor:
        addresses = [executor._client.scheduler.address, *executor._client.nthreads()]
        assert all(address.startswith("tcp://127.0.0.1:") for address in addresses)
        assert np.array_equal(study(executor, 1200).values, study(None, 1200).values)
        for parallel, serial in zip(work(executor), work(None), strict=True):
            assert_same_result(parallel, serial)


@pytest.mark.slow
def test_a_worker_that_stops_part_way():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**settings) as local:
        stopped, doomed = threading.Event(), next(iter(local.workers.values()))

        class Stopper(distributed.SchedulerPlugin):
            """Kills one worker's process as the first chunk comes in."""

            def transition(self, key, start, finish, *_, **__):
                if finish == "memory" and not stopped.is_set():
                    stopped.set()
                    doomed.process.process._process.kill()

        local.scheduler.add_plugin(Stopper())
        first_pid = doomed.pid
        with qu.cluster(scheduler=local.scheduler_address) as executor:
            values = study(executor, 8000).values
        assert stopped.is_set()
        assert doomed.pid != first_pid
    assert np.array_equal(values, study(None, 8000).values)


@pytest.mark.slow
def test_a_config_fills_many_files_on_workers(tmp_path):
    config, results = PROJECT / "configs" / "ntuple.yaml", []
    for name, parallel in (("serial", None), ("parallel", {"workers": 2})):
        qu.run(config, tmp_path / name, only="fill", overrides={"parallel": parallel})
        results.append(qu.run(config, tmp_path / name, only="unfold")["ibu"])
    assert_same_result(*results)
