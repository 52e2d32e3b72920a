# The experiments of Clarté, Robert, Ryder and Stoehr (2021). docs/workflow.md is the manual.

from pathlib import Path

PROJECT = Path(workflow.basedir)


configfile: PROJECT / "config" / "config.yaml"


report: "workflow/report/workflow.rst"


include: "workflow/rules/internals.smk"
include: "workflow/rules/common.smk"
include: "workflow/rules/data.smk"
include: "workflow/rules/sampling.smk"
include: "workflow/rules/artefacts.smk"
include: "workflow/rules/targets.smk"


rule all:
    default_target: True
    input:
        report_and_downloads,


onstart:
    or_exit(check_writable, REPORT, True)


onsuccess:
    print(closing_words(), flush=True)


onerror:
    print(errors_again(), file=sys.stderr)
