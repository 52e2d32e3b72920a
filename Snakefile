# The twin of workflow/Snakefile. It cannot include that, which would lose the default target.


include: "workflow/rules/main.smk"


rule all:
    default_target: True
    input:
        report_and_downloads,
