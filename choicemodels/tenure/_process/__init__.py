"""The surplus of one job as a Brownian motion: arrays in, arrays out.

``_passage`` has the law of a job's length, and ``_unseen`` that of the jobs between two interviews.
``_endings`` has a class for each thing that may be known about a job's end, and ``_moments`` the
moments of the surplus given that. ``_jets`` carries derivatives through all of them.
"""
