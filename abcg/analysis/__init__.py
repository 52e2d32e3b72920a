"""What precedes or follows a fit. Each public function takes a model, a stored run, or both.

==================  ===============  ==========================================================
function            module           with the help of
==================  ===============  ==========================================================
``sample_prior``    ``prior``
``summarize``       ``estimates``
``predict``         ``prediction``   ``new_table``, ``conditioning``, ``paths/``, ``unseen``,
                                     ``rows``
``log_likelihood``  ``pointwise``    ``units``, ``marginal``, ``tied_rows``, ``filter_noise``
``compare``         ``comparison``   ``leave_one_out``, ``matching``, ``measures``
``calibrate``       ``calibration``  ``ranks``
==================  ===============  ==========================================================

``scoring`` has the paper's predictive distance, by which studies compare methods.
"""
