"""The slow tests of releases 1.0 and 1.1, marked here because their files are never edited."""

import pytest

SLOW = {
    # v1_0
    "test_a_build_that_fails_is_repeated_and_finished",
    "test_calibrate",
    "test_every_target_with_workers_as_jobs",
    "test_gibbs_with_its_defaults_finds_the_exact_posterior",
    "test_snakemake_itself_with_a_scheduler",
    "test_the_other_built_in_models",
    "test_unlock",
    # v1_1
    "test_a_failed_run_is_repeated",
    "test_a_study_and_its_outputs",
    "test_a_table_the_surrogate_and_prediction",
    "test_calibrate_takes_the_settings_of_a_fit",
    "test_every_method_takes_a_budget_a_checkpoint_and_a_timeout",
    "test_once_upgraded_it_gives_its_seed_and_spares_nearly_every_call",
    "test_the_flags",
    "test_the_other_targets_and_the_keys_of_a_queue",
    "test_the_outputs_of_a_build",
    "test_the_surrogate_stores_its_acceptances_and_its_error",
}


def pytest_itemcollected(item):
    if item.path.parent.name in ("v1_0", "v1_1") and item.originalname in SLOW:
        item.add_marker(pytest.mark.slow)
