results: results/mrna
runs: 1
studies:
  mrna:
    model: mrna.py:mrna
    data: mrna_simulated.csv
    download:
      url: https://raw.githubusercontent.com/henhagg/semple_mem/6206749b9a4e9757fa56ecf16317f06cb6d128ce/models/mrna_indep_prior/40ind/observations.csv
      sha256: e16240cb436f7e2d820fa730b163bb3b9d98d75f49d9e4e5a81b1817553411dd
    options: {every: 0.5} # the file's own times are not those that it was simulated at
    gibbs: {draws: 2500}
  egfp:
    model: mrna.py:mrna
    data: mrna_egfp.csv
    download:
      url: https://raw.githubusercontent.com/henhagg/semple_mem/6206749b9a4e9757fa56ecf16317f06cb6d128ce/models/mrna_indep_prior/egfp_40ind/observations.csv
      sha256: 49fcbc360e47656325e117c418ac74bf1a4bd58e82789c562b66e1eaf9994d3c
    gibbs: {budget: 50000}
