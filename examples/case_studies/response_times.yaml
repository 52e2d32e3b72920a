results: results/response_times
runs: 1
studies:
  one_drift: &fit
    model: response_times.py:one_drift
    data: cavanagh.csv
    download:
      url: https://raw.githubusercontent.com/hddm-devs/hddm/19feaa9849619931d306094b48d9803ef9c8d0bd/hddm/examples/cavanagh_theta_nn.csv
      sha256: 52193c5a6f7a1712369dfa5d6df10007fa49d8b8d501a0cbc4a3c58046314706
    gibbs: {budget: 10000}
  drift_by_stimulus:
    <<: *fit
    model: response_times.py:drift_by_stimulus
