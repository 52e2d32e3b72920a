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
