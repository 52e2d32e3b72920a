# All that this workflow needs from Snakemake beyond its documented interface, each with the reason.
# pyproject.toml bounds Snakemake's version for the sake of this file.

from snakemake.common.configfile import load_configfile


def this_folder():
    """Return the folder of this file. `workflow.basedir` may be another workflow's."""
    return Path(str(workflow.current_basedir))


def uses_conda():
    """Tell whether `--sdm conda` was given, which no rule is told."""
    return any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)


def config_files():
    """List the configuration's files, beside which a study's own files may lie."""
    return workflow.configfiles


def config_entries():
    """List the words after `--config` as they were typed. In `config`, 1.10 has become 1.1."""
    return workflow.config_settings.config_args or []


def is_outermost():
    """Tell whether this workflow stands alone, and is not a module of another."""
    return workflow.modifier.is_main_snakefile()


def is_config_as_given():
    """Tell whether `config` is just the files and `--config`. In a module it need not be."""
    if is_outermost():
        return True
    files = map(load_configfile, config_files())
    return repr(merged(*files, workflow.config_settings.config)) == repr(merged(config))


def asked_for():
    """List the targets. No input function is told them, yet one cluster should serve all."""
    return workflow.dag_settings.targets


def is_main_process():
    """Tell whether this is the build itself, and not a job that reads the Snakefile again."""
    return workflow.is_main_process


def is_executing():
    """Tell whether jobs will run, as they do not in a dry run or with `--report`."""
    return is_main_process() and workflow.executor_plugin is not None and not workflow.dryrun


def runs_jobs_here():
    """Tell whether the jobs run on this machine, and not in a queue. No handler is told that."""
    return workflow.local_exec


def make_again(path):
    """Have an output made again, as `--forcerun` does.

    A changed parameter would not do: Snakemake compares parameters only for outputs that it
    remembers making, and a results folder may have been copied.
    """
    workflow.dag.forcefiles.add(str(path))
