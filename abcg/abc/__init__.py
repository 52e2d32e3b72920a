"""The paper's way to a posterior: ABC-Gibbs with its blocks and steps, rejection, and SMC.

Read ``gibbs.py`` first, which is Algorithm 3, and then ``blocks/block.py`` and ``steps/best.py``.

    before the chains   pilot, with step_choice and table_size; starts; cost_estimate
    the chains          chain records one; swept compiles it; resumable and digests checkpoint it
    after them          checks/
    the other methods   rejection; smc, with particles and particle_moves
"""
