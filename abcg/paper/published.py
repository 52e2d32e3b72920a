"""The numbers that Clarté, Robert, Ryder and Stoehr (2021) print.

Results are compared with these. No run, setting or threshold depends on them.
"""

# The reading that the authors ran, and so the only one to hold against their numbers.
READING = "scripts"

READING_TITLES = {"scripts": "As in the authors' scripts", "text": "As in the paper's text"}

# Each value with its error.
PREDICTIVE_DISTANCE = {
    ("heat", "gibbs"): (39.2, 0.002),
    ("heat", "rejection"): (103.8, 0.002),
    ("ma2_toy", "gibbs"): (274.1, 2.5),
    ("ma2_toy", "rejection"): (436.8, 1.6),
    ("ma2_flux", "gibbs"): (232.8, 1.25),
    ("ma2_flux", "rejection"): (535.0, 0.95),
}
