"""One file for each move. All follow ``metropolis.Move``, and one test holds each to a target."""
