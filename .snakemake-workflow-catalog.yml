usage:
  mandatory-flags:
    desc: Install abcg beside Snakemake first. The rules run in that Python, not in conda.
    flags: ""
  software-stack-deployment:
    conda: false
    apptainer: false
    apptainer+conda: false
  report: true
