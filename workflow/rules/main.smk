# The whole workflow but for its default target, which each Snakefile adds. Read sampling.smk first.
#
# internals.smk   what is needed of Snakemake beyond its documented interface
# common.smk      the build's settings, and the functions that give the rules their inputs
# data.smk        downloads, and the normalisers of the MA(2) distance
# sampling.smk    the one rule that makes runs, by handing them to Dask
# artefacts.smk   the figures, the tables and the report
# targets.smk     the names that may be asked for on the command line
#
# A rule that does any work runs one of ../scripts/, which calls abcg.paper and abcg.studies.


include: "internals.smk"
include: "common.smk"
include: "data.smk"
include: "sampling.smk"
include: "artefacts.smk"
include: "targets.smk"


report: "../report/workflow.rst"


onstart:
    or_exit(check_writable, REPORT, True)
    if runs_jobs_here():
        preload_imports()


onsuccess:
    print(closing_words(), flush=True)


onerror:
    print(errors_again(), file=sys.stderr)
