"""The ways to draw a block, one to a file, behind the protocol of :mod:`abcg.abc.steps.step`."""
