"""Years until retirement of Danish couples, from An, Christensen and Datta Gupta (2004)."""

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_option

# Counts by the husband's duration (rows) and the wife's (columns), each from 1 to 10.
_TABLES = {
    "early": [  # Table I
        [0, 0, 0, 0, 0, 0, 1, 0, 1, 0],
        [0, 0, 0, 0, 0, 0, 1, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 1, 0, 1, 0],
        [0, 0, 0, 0, 0, 0, 1, 0, 1, 2],
        [0, 0, 0, 0, 0, 0, 0, 1, 1, 0],
        [0, 0, 0, 0, 0, 0, 1, 0, 1, 0],
        [2, 2, 0, 1, 1, 0, 20, 3, 0, 7],
        [3, 0, 1, 0, 5, 2, 1, 13, 1, 19],
        [0, 1, 0, 1, 0, 0, 1, 2, 18, 10],
        [1, 0, 0, 3, 0, 2, 5, 5, 3, 97],
    ],
    "senior": [  # Table IV
        [14, 2, 0, 3, 0, 0, 2, 0, 2, 0],
        [1, 12, 1, 5, 1, 4, 4, 2, 0, 3],
        [1, 0, 17, 1, 1, 3, 0, 1, 1, 2],
        [0, 1, 0, 8, 2, 1, 2, 1, 1, 0],
        [1, 0, 0, 2, 3, 2, 0, 1, 3, 0],
        [2, 0, 1, 1, 1, 9, 2, 1, 1, 0],
        [0, 0, 0, 0, 2, 0, 4, 1, 1, 1],
        [0, 0, 0, 0, 0, 0, 0, 1, 0, 0],
        [0, 0, 0, 0, 1, 0, 0, 1, 0, 2],
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 1],
    ],
}


def load_danish_couples(sample: str = "early") -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the years until retirement of Danish husbands and wives, 1980 to 1990.

    Fit them with ``interval=1``. The rows are in a fixed shuffled order, so consecutive folds
    are alike.

    Parameters
    ----------
    sample : {"early", "senior"}, default="early"
        "early" is the paper's Table I: 243 couples, from the year in which the older spouse is
        54. "senior" is its Table IV: 144 couples, from age 60.

    Returns
    -------
    X : pandas.DataFrame
        A row for each couple and no columns: the paper does not publish the covariates.
    y : pandas.DataFrame
        ``time_1``, ``time_2``, ``event_1`` and ``event_2``; the husband is spouse 1. The tables'
        duration of 10 becomes censoring after year 9. It also covers an earlier death or end of
        the survey, which the tables cannot separate.

    References
    ----------
    M. Y. An, B. J. Christensen and N. Datta Gupta (2004), "Multivariate mixed proportional hazard
    modelling of the joint retirement of married couples", Journal of Applied Econometrics 19,
    687-704. Their source is a register sample compiled by Statistics Denmark.
    """
    check_option("sample", sample, _TABLES)
    cells = np.repeat(np.arange(100), np.ravel(_TABLES[sample]))
    # RandomState's stream, unlike Generator's, is the same in every version of NumPy.
    husband, wife = np.divmod(np.random.RandomState(2004).permutation(cells), 10)
    y = pd.DataFrame(
        {
            "time_1": np.minimum(husband + 1, 9),
            "time_2": np.minimum(wife + 1, 9),
            "event_1": (husband < 9).astype(int),
            "event_2": (wife < 9).astype(int),
        }
    )
    return pd.DataFrame(index=y.index), y
