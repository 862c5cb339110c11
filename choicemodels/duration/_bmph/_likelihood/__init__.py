"""The likelihood of mixed proportional hazards, with exact first and second derivatives.

`_cells` writes a couple's probability as a product of integrated hazards, `_segments` computes
those, and `_product` joins them over the frailties, with the loops in `_kernels`. `_spillover`
sums such products over the time of the first exit. `_couples` divides by the chance of entry, and
is what the rest of the package uses. `_separate` is a shortcut for the simplest model.
"""

from choicemodels.duration._bmph._likelihood._couples import BMPHSample, Likelihood

__all__ = ["BMPHSample", "Likelihood"]
