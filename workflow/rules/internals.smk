# All that this workflow needs from Snakemake beyond its documented interface, each with the reason.
# pyproject.toml bounds Snakemake's version for the sake of this file.

from snakemake.common.configfile import load_configfile


def this_folder():
    """`workflow.basedir` is that of the outermost Snakefile, which may be another workflow's."""
    return Path(str(workflow.current_basedir))


def uses_conda():
    """A rule is not told whether `--sdm conda` was given."""
    return any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)


def config_files():
    """A study's files may lie beside its configuration, and `config` does not say where that is."""
    return workflow.configfiles


def config_entries():
    """The words after `--config` as they were typed. In `config`, 1.10 has become 1.1."""
    return workflow.config_settings.config_args or []


def is_outermost():
    """A workflow is not told whether it is a module of another."""
    return workflow.modifier.is_main_snakefile()


def is_config_as_given():
    """Whether `config` is just the files and `--config`, as it need not be in a module."""
    if is_outermost():
        return True
    files = map(load_configfile, config_files())
    return repr(merged(*files, workflow.config_settings.config)) == repr(merged(config))


def asked_for():
    """The targets. An input function is not told them, yet one Dask cluster should serve all."""
    return workflow.dag_settings.targets


def is_main_process():
    """A job on a node reads the Snakefile again, and must not plan downloads or check every run."""
    return workflow.is_main_process


def is_executing():
    """A dry run or `--report` would stop at the download's checkpoint, and show nothing after it."""
    return is_main_process() and workflow.executor_plugin is not None and not workflow.dryrun


def runs_jobs_here():
    """Tell whether the jobs run on this machine, and not in a queue. No handler is told that."""
    return workflow.local_exec


def make_again(path):
    """`--forcerun`, from within. A changed parameter would not do: Snakemake compares parameters
    only for outputs that it remembers making, and a results folder may have been copied.
    """
    workflow.dag.forcefiles.add(str(path))
