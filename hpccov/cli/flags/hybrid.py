"""The flags that add a localized ensemble to a command's covariance."""

from typing import Any


def add_hybrid_flags(group: Any) -> None:
    """Add a flag for each of `EnsembleKeywords` to a parser or a group of its flags."""
    add = group.add_argument
    add("--ensemble", metavar="FILE", nargs="+", help="add these members' localized covariance")
    add("--localization", metavar="LENGTH|MODEL", help="its Gaussian's L, or a model file")
    add("--vertical-localization", metavar="LENGTH", help="200hPa or 3levels (default: none)")
    add(
        "--ensemble-weight",
        type=float,
        metavar="W",
        help="the static part has 1 − W (default: 0.5, or 1 with no --length or --model)",
    )
    add("--member-axis", metavar="DIM", help="the members' dimension (default: theirs, or time)")
