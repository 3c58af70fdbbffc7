import multiprocessing
import os
import threading
from collections import Counter
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.table import QTable
from survey_scenes import VARIABLE, Witness

from astrozogy import AstrozogyError, AstrozogyWarning, Exposure, ProperCoadd, lightcurve, search
from astrozogy._cli import main
from astrozogy._common.executors import as_executor, outcomes


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=tmp_path_factory.mktemp("dask"),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_same(table, expected, names=("x", "y", "flux", "flux_err")):
    for name in names:
        np.testing.assert_array_equal(table[name], expected[name])


def test_a_cluster_gives_the_serial_result_though_a_worker_dies(client, night, searched, tmp_path):
    witness = Witness(tmp_path / "log", fatal_image="v1.fits")
    with pytest.warns(AstrozogyWarning, match="Left out none.fits.*does not exist"):
        result = search(
            [*night[0], "none.fits"], night[1], tmp_path, executor=client, plugins=[witness]
        )
    assert_same(result.candidates, searched[0].candidates)
    assert len(witness.processes("died")) == 1
    assert len(witness.processes("subtracted")) >= 3
    assert os.getpid() not in witness.processes("subtracted")


def test_a_series_is_its_own_reference_on_a_cluster(client, night, tmp_path):
    there = search(night[0], None, tmp_path / "there", executor=client)
    here = search(night[0], None, tmp_path / "here")
    assert there.objects["type"].tolist() == here.objects["type"].tolist() != []
    np.testing.assert_allclose(there.candidates["flux"], here.candidates["flux"], rtol=1e-3)


def test_a_cluster_receives_the_job_once_for_each_worker(client, tmp_path):
    witness = Witness(tmp_path / "log")
    job = partial(lambda held, item: os.getpid(), witness)
    # Dask's memory manager frees the copy of a worker that is idle, which then needs it again.
    client.amm.stop()
    workers = {outcome() for outcome in outcomes(job, range(20), as_executor(client))}
    receivers = Counter(witness.processes("received"))
    assert workers <= set(receivers)
    assert set(receivers.values()) == {1}


def test_the_command_takes_a_scheduler(client, night, curves, tmp_path):
    images, reference = night
    arguments = [*images, "--reference", reference, "--pixel", *VARIABLE, "-o", tmp_path / "a.ecsv"]
    assert main(["lightcurve", *map(str, arguments), "--scheduler", client.scheduler.address]) == 0
    assert_same(QTable.read(tmp_path / "a.ecsv"), curves[curves["target"] == "variable"])


def test_a_coadd_can_be_made_on_a_cluster_and_sent_to_one(client, night, tmp_path):
    images, reference = night
    frames, path = [str(reference), str(images[0])], tmp_path / "deep.fits"
    assert main(["coadd", *frames, "-o", str(path), "--scheduler", client.scheduler.address]) == 0
    coadd = ProperCoadd(frames)
    np.testing.assert_array_equal(CCDData.read(path).data, coadd.combine().data)
    job = partial(lightcurve, images[1], coadd, VARIABLE)
    assert_same(job(executor=client), job())


def test_a_process_pool_receives_the_job_once_and_its_death_is_an_outcome(tmp_path):
    witness = Witness(tmp_path / "log")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        job = partial(lambda held, item: item**2, witness)
        assert [outcome() for outcome in outcomes(job, range(4), pool)] == [0, 1, 4, 9]
        assert len(witness.processes("received")) == 1
        with pytest.raises(AstrozogyError, match="cannot be sent"):
            next(outcomes(partial(print, threading.Lock()), [0], pool))
        for outcome in outcomes(os._exit, [1, 1], pool, ahead=1):
            with pytest.raises(RuntimeError):
                outcome()


def test_results_wait_in_bounded_number_and_closing_cancels_the_rest():
    futures = []

    class Idle(Executor):
        def submit(self, *task):
            futures.append(Future())
            return futures[-1]

    results = outcomes(abs, range(10), Idle(), ahead=3)
    next(results)
    results.close()
    assert [future.cancelled() for future in futures] == [False, True, True]


def test_the_warnings_of_workers_reach_the_caller(tmp_path):
    new, reference = np.random.default_rng(0).normal(size=(2, 40, 40))
    with ThreadPoolExecutor(1) as pool, pytest.warns(AstrozogyWarning, match="taken to be 1"):
        result = search(
            [new],
            Exposure(reference, psf=3),
            tmp_path,
            exposure={"psf": 3},
            registration="none",
            executor=pool,
        )
    assert "taken to be 1" in result.images["messages"][0]
