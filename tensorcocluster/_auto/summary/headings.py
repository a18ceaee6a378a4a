"""The sentences that give a mode's verdict."""

from collections.abc import Sequence

from ..._input.names import Names
from ..evidence.verdicts import Evidence, Verdict

# For one cluster, and for several.
_WORDS = {
    Verdict.SEPARATED: ("is separated", "are separated"),
    Verdict.UNSTABLE: ("is unstable", "are unstable"),
    Verdict.TOO_SMALL: ("is too small to test", "are too small to test"),
    Verdict.NO_VALLEY: ("has no valley", "have no valley"),
}
_FOR_ALL = {
    Verdict.SEPARATED: "All are separated",
    Verdict.NO_VALLEY: "No valley parts them: they may only divide a continuum",
    Verdict.UNSTABLE: "All are unstable",
    Verdict.TOO_SMALL: "They cannot be tested on so few slices",
}


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count > 1)}"


def _verdict(evidence: Evidence, noun: str) -> str:
    verdicts = evidence.verdicts
    if len(verdicts) == 1:
        return "No groups were found"
    endings = {
        Verdict.SEPARATED: "" if evidence.stabilities is None else " and stable",
        Verdict.NO_VALLEY: ", so may only divide a continuum",
    }
    if len(set(verdicts)) == 1:
        is_separated = verdicts[0] is Verdict.SEPARATED
        return _FOR_ALL[verdicts[0]] + (endings[Verdict.SEPARATED] if is_separated else "")
    parts: list[str] = []
    for kind, words in _WORDS.items():
        if count := verdicts.count(kind):
            # A bare count at the start would read as a cluster's number.
            subject = f"{count:,}" if parts else _counted(count, noun)
            parts.append(f"{subject} {words[count > 1]}{endings.get(kind, '')}")
    return f"{', '.join(parts[:-1])}, and {parts[-1]}"


def mode_heading(
    names: Names,
    mode: int,
    fitted: Evidence,
    groups: Evidence | None = None,
    other_counts: Sequence[int] = (),
) -> str:
    """Lead with the `groups` that can be trusted, if there are any."""
    clusters = _counted(len(fitted.p_values), "cluster")
    heading = f"{names.title(mode)}: {len(fitted.labels):,} slices in "
    if groups is None:
        heading += f"{clusters}."
    else:
        count = len(groups.p_values)
        other_counts = [other for other in other_counts if other != count]
        heading += f"{count} groups, those of cut({mode}, {count}). {_verdict(groups, 'group')}."
        heading += f" Within them the fit has {clusters}."
    heading += f" {_verdict(fitted, 'cluster')}."
    if other_counts:
        heading += f" Also plausible: {' or '.join(map(str, other_counts))}."
    return heading
