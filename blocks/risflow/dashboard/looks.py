"""A colour and a marker for each path, which no other path of the same record has."""

from collections.abc import Sequence
from typing import NamedTuple

# Mostly Paul Tol's, which stay apart for the colour-blind.
_COLOURS = (
    *("#4477aa", "#ee6677", "#228833", "#ddaa33", "#aa3377", "#33bbee"),
    *("#332288", "#ee7733", "#999933", "#222222", "#bb99ee", "#885522"),
)
_MARKERS = {
    "circle": "●",
    "square": "■",
    "triangle": "▲",
    "diamond": "◆",
    "inverted_triangle": "▼",
    "star": "★",
    "plus": "✚",
}
_REMEMBERED_IDS = 4096


class Look(NamedTuple):
    colour: str
    marker: str

    @property
    def sign(self) -> str:
        """The marker as a character."""
        return _MARKERS[self.marker]


# The two counts have no common factor, so no pair comes twice, and there are more than a record has paths.
_LOOKS = [Look(*pair) for pair in zip(_COLOURS * len(_MARKERS), [*_MARKERS] * len(_COLOURS), strict=True)]
_UNSEEN = Look("#8a96a3", "circle")


class Looks:
    """Ids grow without end in a long run, so a look is lent to a path for as long as that lasts."""

    def __init__(self) -> None:
        self._of_id: dict[int, Look] = {}
        self._longest_unused_first = _LOOKS[: len(_COLOURS)]

    def __getitem__(self, path_id: int) -> Look:
        return self._of_id.get(path_id, _UNSEEN)

    def lend(self, path_ids: Sequence[int]) -> None:
        """To the paths of one record. Of two that have the same look, the one that was seen last keeps it."""
        held = {look: path_id for path_id, look in self._of_id.items() if path_id in path_ids}
        free = (look for look in (*self._longest_unused_first, *_LOOKS) if look not in held)
        for path_id in sorted(set(path_ids).difference(held.values())):
            held[next(free)] = path_id
        for look, path_id in held.items():
            self._of_id.pop(path_id, None)
            self._of_id[path_id] = look
        self._longest_unused_first.sort(key=held.__contains__)
        while len(self._of_id) > _REMEMBERED_IDS:
            del self._of_id[next(iter(self._of_id))]
