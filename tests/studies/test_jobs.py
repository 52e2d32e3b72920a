"""A table or a figure depends on the content of its inputs, whatever their dates."""

import os
import time
from dataclasses import replace

import pytest

from abcg.studies.jobs import Job


@pytest.fixture
def job(tmp_path):
    (tmp_path / "new.csv").write_text("x\n6\n")
    job = Job(tmp_path / "out", "draw", {"a": 1}, [tmp_path / "new.csv"], [tmp_path / "figure"])
    assert not job.is_done()
    with job.recorded():
        job.outputs[0].touch()
    return job


@pytest.mark.parametrize("seconds", [-7200, 7200])
def test_only_the_content_of_an_input_counts(job, seconds):
    date = (time.time() + seconds,) * 2
    os.utime(job.inputs[0], date)
    assert job.is_done()
    job.inputs[0].write_text("x\n7\n")
    os.utime(job.inputs[0], date)
    assert not job.is_done()


def test_settings_count(job):
    assert not replace(job, settings={"a": "1"}).is_done()


def test_an_output_from_the_future_is_made_again_before_snakemake_can_refuse_it(job):
    os.utime(job.outputs[0], (time.time() + 7200,) * 2)
    assert not job.is_done()


def test_a_job_that_fails_or_whose_input_changes_under_it_is_not_done(job):
    with pytest.raises(ZeroDivisionError), job.recorded():
        raise ZeroDivisionError
    assert not job.is_done()
    with job.recorded():
        job.inputs[0].write_text("x\n7\n")
    assert not job.is_done()
