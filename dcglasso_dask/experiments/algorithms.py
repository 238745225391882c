"""The algorithms that the experiments compare, and what any fit of them has to say."""

from typing import Any

ALL_ROWS = "all rows"
VOTE = "vote"
VOTE_IN_GROUPS = "vote in groups"
REFINED = "refined"
CROSS_VALIDATED = "cross-validated"


def describe(model: Any) -> dict[str, float]:
    result = model.result_
    facts = {"nonzeros": float(model.support_.sum())}
    if "round_passes" in result:
        facts["passes"] = float(result["round_passes"].sum())
    elif "missed" in result:
        facts["warned"] = float(result["missed"].any())
    return facts
