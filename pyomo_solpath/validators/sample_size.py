"""How many rows the binomial test needs, and what it can certify with them."""

from __future__ import annotations

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath._util.lazy import special
from pyomo_solpath.errors import OptionError
from pyomo_solpath.sampling.quantiles import allowed_violations
from pyomo_solpath.validators.evidence import Claim
from pyomo_solpath.validators.exact import Exact


def required_samples(
    probability: float, confidence: float = 0.95, margin: float | None = None, power: float = 0.5
) -> int:
    """The number of held-out rows that the exact test needs. Training rows come on top.

    Args:
        probability: The probability with which the constraint must hold.
        confidence: The confidence of the certificate.
        margin: None for the fewest rows that can certify at all. Otherwise the fewest with which
            a solution whose risk is ``margin`` below the limit passes with probability ``power``:
            0.01 at a probability of 0.95 means a solution that holds 96% of the time.
        power: See ``margin``. The default puts the typical certified solution within the margin.
    """
    risk = checks.complement(checks.probability(probability, "probability"))
    beta = checks.complement(checks.probability(confidence, "confidence"))
    power = checks.probability(power, "power")
    fewest = Exact().minimum_rows(Claim("", risk, True, True, risk), beta)
    if margin is None:
        return fewest
    if not (checks.is_number(margin) and 0 < margin <= risk):
        raise OptionError(f"margin must be above 0 and at most {risk:g}, not {margin!r}.")
    # The power is not monotone in n, so scan. The normal approximation tells where to begin.
    spreads = np.sqrt([risk * (1 - risk), (risk - margin) * (1 - risk + margin)])
    estimate = (max(special.ndtri([1 - beta, power]) @ spreads, 0) / margin) ** 2
    start = max(fewest, int(estimate - 100 * np.sqrt(estimate / risk)))
    while True:
        n = np.arange(start, start + 20_000)
        k = allowed_violations(n, risk, beta)
        enough = special.betainc(n - k, k + 1, 1 - (risk - margin)) >= power
        if enough.any():
            return int(n[enough.argmax()])
        start += len(n)
